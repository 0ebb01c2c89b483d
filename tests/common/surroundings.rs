//! Makes the test process, and so every program that it starts, the same however it was started.
//!
//! A process inherits ignored and blocked signals, a umask, limits and variables from its parent, which
//! may be a terminal, a background job, cron or a service. A test crate has all of these reset before
//! its `main` merely by including this file.

use std::path::Path;
use std::{env, mem, ptr};

use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};

/// The beginnings of the variables that are kept, in upper case. They say where this machine has its tools
/// and its network, or are settings of the tests themselves.
const KEPT_VARIABLES: &[&str] = &[
    "PATH",
    "HOME",
    "TMPDIR",
    "LD_",
    "PYENV_",
    "RUSTUP_",
    "RUSTC",
    "RUSTFLAGS",
    "CARGO",
    "APT_CONFIG",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "NO_PROXY",
    "SSL_CERT_",
    "CI",
    "RUST_BACKTRACE",
    "RUST_MIN_STACK",
    "RUST_TEST_",
    "LLVM_PROFILE_FILE",
    "ASAN_OPTIONS",
    "TSAN_OPTIONS",
    "STRATUSFS_DEB",
    "STRATUSFS_FIRST_RELEASE",
    "STRATUSFS_POWER_CUTS",
];

/// Enough for any test. Some programs take long to start when the limit is in the millions.
const DESCRIPTORS: u64 = 16 << 10;

// SAFETY: the loader calls each function in this section before `main`, and `reset` needs no more of
// Rust's runtime than its allocator.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = reset;

extern "C" fn reset() {
    reset_signals();
    reset_variables();
    reset_limits();
    umask(Mode::from_raw_mode(0o022));
}

/// An ignored signal stays ignored in the programs that we start, but a handled one gets its default
/// action back. So a handler that does nothing frees those programs, while `nohup` still shields us.
fn reset_signals() {
    extern "C" fn do_nothing(_: libc::c_int) {}
    // SAFETY: zeros are a valid action and an empty set, and the handler touches nothing.
    unsafe {
        libc::sigprocmask(libc::SIG_SETMASK, &mem::zeroed(), ptr::null_mut());
        for signal in 1..=libc::SIGRTMAX() {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            if action.sa_sigaction == libc::SIG_IGN {
                // These come in the ordinary course of things, and a handler would interrupt calls.
                let is_routine = [libc::SIGCHLD, libc::SIGTTIN, libc::SIGTTOU].contains(&signal);
                libc::signal(
                    signal,
                    if is_routine { libc::SIG_DFL } else { do_nothing as *const () as usize },
                );
            }
        }
    }
}

fn reset_variables() {
    // Cargo's settings for the terminal change what it prints, which a test reads.
    let is_kept = |name: &str| {
        !name.starts_with("CARGO_TERM_")
            && KEPT_VARIABLES.iter().any(|start| name.to_uppercase().starts_with(start))
    };
    let program_folder = Path::new(env!("CARGO_BIN_EXE_stratusfs")).parent().unwrap().display();
    let inherited_path = env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into());
    // SAFETY: before `main` there is no other thread that could read the variables meanwhile.
    unsafe {
        for (name, _) in env::vars_os().filter(|(name, _)| !is_kept(&name.to_string_lossy())) {
            env::remove_var(name);
        }
        env::set_var("PATH", format!("{program_folder}:{inherited_path}:/usr/sbin:/sbin"));
        env::set_var("LC_ALL", "C");
        env::set_var("TZ", "UTC");
        env::set_var("TERM", "xterm");
    }
}

/// Only soft limits are changed, since a hard one may be beyond our reach.
fn reset_limits() {
    use Resource::{As, Cpu, Data, Fsize, Nofile, Nproc};
    for resource in [As, Cpu, Data, Fsize, Nofile, Nproc] {
        let maximum = getrlimit(resource).maximum;
        let wanted = (resource == Nofile).then_some(DESCRIPTORS);
        let current = wanted.into_iter().chain(maximum).min();
        setrlimit(resource, Rlimit { current, maximum }).unwrap();
    }
}
