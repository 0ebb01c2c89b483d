//! What a request does not say about the process that made it, for the checks that are left to us.

use std::time::Duration;
use std::{fs, thread};

use fuser::Request;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CHOWN_CALLS: &[libc::c_long] = &[
    libc::SYS_fchownat,
    libc::SYS_fchown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_chown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_lchown,
];

/// Reads one of the caller's files in `/proc`. It is empty if the caller is outside our pid namespace, or
/// we may not look.
fn read_about(request: &Request, file: &str) -> String {
    let bytes = fs::read(format!("/proc/{}/{file}", request.pid())).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn status_field(request: &Request, name: &str) -> Option<String> {
    read_about(request, "status").lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}

/// Anyone has all capabilities in a user namespace of their own, so only root's count.
fn is_capable(request: &Request, capability: u32) -> bool {
    let effective = || u64::from_str_radix(&status_field(request, "CapEff:")?, 16).ok();
    request.uid() == Some(0) && effective().is_none_or(|set| set >> capability & 1 == 1)
}

pub fn may_keep_setuid(request: &Request) -> bool {
    is_capable(request, CAP_FSETID)
}

pub fn may_keep_setgid(request: &Request, group: u32) -> bool {
    let lists_it = |groups: String| groups.split_whitespace().any(|other| other.parse() == Ok(group));
    request.gid() == Some(group)
        || status_field(request, "Groups:").is_some_and(lists_it)
        || is_capable(request, CAP_FSETID)
}

pub fn may_change_mode(request: &Request, owner: u32) -> bool {
    request.uid() == Some(owner) || is_capable(request, CAP_FOWNER)
}

/// The number of the system call that the caller waits in, or -1 for a page fault. None if we cannot see.
fn system_call(request: &Request) -> Option<libc::c_long> {
    for _ in 0..50 {
        match read_about(request, "syscall").split_whitespace().next()? {
            // The caller has yet to go to sleep for our answer, and the kernel gives no event when it does.
            "running" => thread::sleep(Duration::from_micros(200)),
            number => return number.parse().ok(),
        }
    }
    None
}

/// Whether the caller is in `chown` or its kin. None if we cannot see.
pub fn is_in_chown(request: &Request) -> Option<bool> {
    system_call(request).map(|number| CHOWN_CALLS.contains(&number))
}

pub fn may_be_in_page_fault(request: &Request) -> bool {
    system_call(request).is_none_or(|number| number < 0)
}
