//! The tests' own tools: they hide how the tests were started, and their checks can still fail.

use std::cell::Cell;
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use crate::common::{
    Clock, caught_in_time, check_route, shell, temp_folder, wait_until, with_ever_slower_disks,
};

fn fails(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}

#[test]
fn programs_start_in_plain_surroundings() {
    let status = shell("exec cat /proc/self/status", &[]).ok().says("Umask:\t0022\n").stdout;
    for field in ["SigBlk:\t", "SigIgn:\t"] {
        let signals = u64::from_str_radix(&status.split_once(field).unwrap().1[..16], 16).unwrap();
        // The C library keeps the signals after the first 31 for itself.
        assert_eq!(signals & 0x7fff_ffff, 0, "{field}");
    }
    let script = r#"echo "${NO_COLOR-}${STRATUSFS_LOG-}${NOTIFY_SOCKET-}$LC_ALL"
        test "$(ulimit -Sn)" -gt 100; test "$(ulimit -Sf)" = "$(ulimit -Hf)"; test ! -t 0"#;
    assert_eq!(shell(script, &[]).ok().stdout, "C\n");
}

#[test]
fn they_do_so_however_the_tests_were_started() {
    let script = r#"umask 077; ulimit -Sn 100; ulimit -Sf 1000
        exec env --ignore-signal --block-signal NO_COLOR=1 STRATUSFS_LOG=off NOTIFY_SOCKET=/absent LC_ALL=POSIX \
            "$1" --exact harness::programs_start_in_plain_surroundings"#;
    shell(script, &[&env::current_exe().unwrap()]).ok().says("1 passed");
}

#[test]
fn a_test_does_not_hold_the_files_that_another_opens() {
    let ((ask, asked), (answer, answered)) = (mpsc::channel(), mpsc::channel());
    let other_test = thread::Builder::new().name("another test".into()).spawn(move || {
        drop(temp_folder());
        answer.send(None).unwrap();
        let descriptor: i32 = asked.recv().unwrap();
        answer.send(fs::read_link(format!("/proc/thread-self/fd/{descriptor}")).ok()).unwrap();
    });
    answered.recv().unwrap();
    let folder = temp_folder();
    let file = fs::File::open(&folder).unwrap();
    ask.send(file.as_raw_fd()).unwrap();
    assert_ne!(answered.recv().unwrap(), Some(folder.path().to_owned()));
    other_test.unwrap().join().unwrap();
}

#[test]
fn only_a_wrong_route_is_tried_again_and_not_for_ever() {
    let attempts = Cell::new(0);
    let work = || attempts.replace(attempts.get() + 1);
    check_route(work, |attempt| assert_eq!(attempt, 1), || ());
    assert!(fails(|| check_route(work, |_| panic!("a wrong route"), || ())));
    attempts.set(0);
    assert!(fails(|| check_route(|| assert!(work() > 0, "wrong bytes"), |()| (), || ())));
}

#[test]
fn only_a_job_that_was_missed_is_tried_again_and_not_for_ever() {
    with_ever_slower_disks(|slowdown| caught_in_time(slowdown > 1, "missed"));
    assert!(fails(|| with_ever_slower_disks(|_| caught_in_time(false, "missed"))));
    assert!(fails(|| with_ever_slower_disks(|slowdown| assert!(slowdown > 1, "wrong bytes"))));
}

#[test]
fn the_clock_finds_out_a_broken_promise() {
    let (clock, began) = (Clock::start(), Instant::now());
    wait_until("the promise counts as broken", || {
        fails(|| clock.check("waiting", &[began..Instant::now()], Duration::from_millis(2)))
    });
}
