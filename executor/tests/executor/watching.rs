//! Watching must not change what an action's calls do, whatever signals and tracers it has.

use std::process::Command;
use std::time::Duration;

use belljar_executor::{RetryReason, SandboxLevel, UnwatchedReason};

use crate::rig::{Rig, TestAction};
use crate::{AtEachLevel, Standalone, tests};

pub const TESTS: AtEachLevel = tests![
    signals_make_no_call_fail_and_cause_no_restart,
    a_call_that_blocks_can_still_be_interrupted,
    a_stopped_process_stays_stopped,
    an_action_can_trace_its_own_processes,
    an_action_is_restarted_if_its_tracees_take_signals,
];

pub const STANDALONE: Standalone = tests![
    leak_sanitizer_works_and_is_recorded,
    the_tracer_holds_the_calls_if_the_listener_is_taken
];

const PRELUDE: &str = r#"
    #define _GNU_SOURCE
    #include <assert.h>
    #include <errno.h>
    #include <fcntl.h>
    #include <signal.h>
    #include <stdlib.h>
    #include <sys/ptrace.h>
    #include <sys/socket.h>
    #include <sys/stat.h>
    #include <sys/time.h>
    #include <sys/wait.h>
    #include <unistd.h>
    static volatile int signals;
    static void count(int signal) { signals++; }
    /* The timer fires only once, so it cannot starve the program on a slow machine. */
    static void signal_soon(int microseconds) {
        sigaction(SIGALRM, &(struct sigaction) { .sa_handler = count }, 0);
        setitimer(ITIMER_REAL, &(struct itimerval) { .it_value.tv_usec = microseconds }, 0);
    }
"#;

/// Makes an action of the body of a C program's `main`.
fn program<'a>(rig: &'a Rig, body: &str) -> TestAction<'a> {
    let mut action = rig.c("", &format!("{PRELUDE} int main(void) {{ int status; {body} }}"));
    action.timeout = Some(Duration::from_secs(300));
    action
}

#[track_caller]
fn assert_runs_once_and_is_recorded(action: &TestAction) {
    let outcome = action.succeed();
    assert_eq!((outcome.restarts, outcome.footprint.err()), (Vec::new(), None));
}

fn signals_make_no_call_fail_and_cause_no_restart(rig: &Rig) {
    let body = r#"
        int pair[2];
        assert(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair));
        for (int round = 0; round < 500; round++) {
            signal_soon(1 + round);
            while (signals == round) {
                assert(!access("main.c", F_OK) && !close(open("main.c", O_RDONLY)));
                assert(!mkdir("d", 0700) && !rename("d", "e") && !rmdir("e"));
                assert(!sendmsg(pair[0], &(struct msghdr) { 0 }, 0));
            }
        }"#;
    assert_runs_once_and_is_recorded(&program(rig, body));
}

fn a_call_that_blocks_can_still_be_interrupted(rig: &Rig) {
    let body = r#"
        assert(!mkfifo("fifo", 0600));
        signal_soon(300000);
        assert(open("fifo", O_RDONLY) < 0 && errno == EINTR);
        int pair[2];
        assert(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
        while (send(pair[0], "full", 4, MSG_DONTWAIT) > 0) {}
        signal_soon(300000);
        struct msghdr message = { .msg_iov = &(struct iovec) { "more", 4 }, .msg_iovlen = 1 };
        assert(sendmsg(pair[0], &message, 0) < 0 && errno == EINTR);"#;
    assert_runs_once_and_is_recorded(&program(rig, body));
}

fn a_stopped_process_stays_stopped(rig: &Rig) {
    let body = r#"
        int child = fork();
        if (!child) { raise(SIGSTOP); exit(7); }
        assert(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
        usleep(50000);
        assert(!waitpid(child, &status, WNOHANG) && !kill(child, SIGCONT));
        assert(wait(&status) == child && WEXITSTATUS(status) == 7);"#;
    assert_runs_once_and_is_recorded(&program(rig, body));
}

fn an_action_can_trace_its_own_processes(rig: &Rig) {
    let body = r#"
        int child = fork();
        if (!child) { assert(!ptrace(PTRACE_TRACEME, 0, 0, 0)); execl("/bin/true", "true", NULL); }
        assert(wait(&status) == child && WIFSTOPPED(status) && !ptrace(PTRACE_CONT, child, 0, 0));
        assert(wait(&status) == child && status == 0);
        if (!(child = fork())) for (;;) pause();
        assert(!ptrace(PTRACE_ATTACH, child, 0, 0) && wait(&status) == child && WIFSTOPPED(status));
        assert(ptrace(PTRACE_SEIZE, child, 0, 0) < 0 && errno == EPERM);"#;
    let outcome = program(rig, body).succeed();
    // Only a listener can go on holding the calls of a thread that has another tracer.
    assert_eq!(outcome.footprint.is_ok(), cfg!(target_arch = "x86_64"));
}

fn an_action_is_restarted_if_its_tracees_take_signals(rig: &Rig) {
    let body = r#"
        signal_soon(0);
        if (!fork()) exit(ptrace(PTRACE_TRACEME, 0, 0, 0) || access("main.c", F_OK));
        assert(wait(&status) > 0 && status == 0);"#;
    let outcome = program(rig, body).succeed();
    assert_eq!(outcome.restarts, [RetryReason::WatchesItself]);
    assert_eq!(outcome.footprint, Err(UnwatchedReason::WatchesItself.into()));
    // The fallback was that action's alone.
    assert_runs_once_and_is_recorded(&rig.sh("true"));
}

fn leak_sanitizer_works_and_is_recorded() {
    let rig = Rig::new(SandboxLevel::Strict);
    let source = |last: &str| {
        format!(
            "#include <pthread.h>\n#include <stdlib.h>\n#include <unistd.h>
             static void *idle(void *none) {{ for (;;) pause(); }}
             int main(void) {{
                 pthread_t thread;
                 pthread_create(&thread, 0, idle, 0);
                 for (int i = 0; i < 9; i++) {last};
             }}"
        )
    };
    let outcome = rig.c("-fsanitize=address", &source("free(malloc(9))")).succeed();
    assert_eq!(outcome.footprint.is_ok(), cfg!(target_arch = "x86_64"));
    let report = rig.c("-fsanitize=address", &source("(void) !malloc(9)")).failure_stderr();
    crate::rig::assert_contains(&report, "detected memory leaks");
}

/// Repeats some tests below a program that has the only listener, as a container's runtime may.
fn the_tracer_holds_the_calls_if_the_listener_is_taken() {
    let source = r#"
        #include <fcntl.h>
        #include <linux/filter.h>
        #include <linux/seccomp.h>
        #include <sys/prctl.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int main(int count, char **words) {
            struct sock_fprog filter = { 1, &(struct sock_filter) BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW) };
            prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            int listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &filter);
            return fcntl(listener, F_SETFD, 0) || execv(words[1], words + 1);
        }"#;
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("main.c"), source).unwrap();
    for filter in ["each_way_to_a_host_file", "signals_make_no_call_fail"] {
        let output = Command::new("sh")
            .args(["-ec", "cc main.c; exec ./a.out \"$0\" \"$1\""])
            .arg(std::env::current_exe().unwrap())
            .arg(filter)
            .current_dir(&directory)
            .output()
            .unwrap();
        crate::rig::assert_contains(&String::from_utf8_lossy(&output.stdout), "ok. 2 passed");
    }
}
