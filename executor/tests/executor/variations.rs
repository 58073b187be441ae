//! Each variation changes what it names, and nothing else.

use belljar_executor::{ObjectStore, SandboxLevel, StoredEntry, Variation, Variations};

use crate::rig::{Rig, assert_contains};
use crate::{Standalone, tests};

pub const TESTS: Standalone = tests![
    each_variation_changes_only_its_own_lines,
    the_pinned_clock_can_be_waited_for,
    a_wait_for_a_deadline_takes_as_long_as_it_should,
    what_could_not_be_varied_is_reported,
];

/// Each line begins with the one variation that may change it.
const PROBE: &str = "
    echo Clock $(date -u +%s.%N)
    echo Clock $(touch new; stat -c '%X %Y %Z' new)
    echo Clock $(./static)
    echo BuildPath $(pwd)
    echo User $(id -u) $(id -un) $(stat -c %U:%G new)
    echo Hostname $(uname -n)
    echo Kernel $(uname -rv)
    echo Kernel $(cat /proc/sys/kernel/osrelease)
    echo Umask $(stat -c %a new)
    echo Timezone $(date -d @0 +%FT%R%Z)
    echo DirectoryOrder $(find d -type f)
    echo CpuCount $(nproc)
    echo CpuCount $(getconf _NPROCESSORS_ONLN) $(grep -c ^processor /proc/cpuinfo)
    echo Pid $$
    echo InputMtime $(stat -c %Y d d/a)
    echo AddressLayout $(env -i ./static address)
    echo Locale $(printf 'a\\nB\\n' | sort)
    echo Locale $(date -u -d @0 +%A) $(env printf %.1f 1)
    echo Environment $(env | grep -v ^LC_ | grep -c .)
    echo Environment $PATH
    echo CpuModel $(grep -m1 'model name' /proc/cpuinfo)
    echo Inode $(stat -c %i new d d/a)
    echo Inode $(mkdir e; touch e/x; rm e/x; touch e/y; mv e/y e/z; ls -i e; stat -c %i e/z)
    echo Nothing $(ln new twin; test new -ef twin && ! test new -ef d/a && echo same)
    echo Nothing $(printf 'a\\nB\\n' | LC_ALL=C sort)
    echo Nothing $(touch -d @0 old; stat -c %Y old) $(TZ=UTC0 date -d @0 +%R)";

const STATIC: &str = r#"
    #include <stdio.h>
    #include <sys/time.h>
    #include <time.h>
    int main(int count, char **words) {
        struct timeval now;
        gettimeofday(&now, 0);
        if (count > 1) printf("%p", &now); else printf("%ld %ld", time(0), now.tv_sec);
    }"#;

fn each_variation_changes_only_its_own_lines() {
    let rig = Rig::new(SandboxLevel::Strict);
    let compiled = rig.c("-static", STATIC).files(&["main"]).succeed();
    let (kind, id) = compiled.outputs[0].clone().unwrap();
    let mut inputs = rig.store.list(&rig.store.tree(&["d/c=", "d/a=", "d/b="])).unwrap();
    inputs.push(StoredEntry { name: "static".into(), kind, id });
    let inputs = rig.store.put_directory(inputs).unwrap();
    let probe = |variations| {
        let mut action = rig.sh(PROBE);
        action.inputs = inputs;
        action.variations = Some(Variations::dated(variations, 20_000));
        let outcome = action.succeed();
        assert_eq!(outcome.unapplied, []);
        let record = outcome.processes.as_ref().unwrap();
        assert!(record.reordered && variations.iter().all(|it| record.met.contains(it)));
        rig.text(outcome.stdout)
    };
    let baseline = probe(Variations::NONE);
    assert_eq!(probe(Variations::NONE), baseline);
    assert_contains(&baseline, "Clock 1728137422 1728137422\n");
    assert_contains(&baseline, "DirectoryOrder d/a d/b d/c\n");
    let sets = Variation::ALL.map(|variation| [variation].into_iter().collect());
    for variations in sets.into_iter().chain([Variations::ALL]) {
        for (usual, varied) in baseline.lines().zip(probe(variations).lines()) {
            let is_named = variations.iter().any(|it| usual.starts_with(&format!("{it:?} ")));
            assert_eq!(usual != varied, is_named, "{usual} | {varied} | {variations:?}");
        }
    }
}

fn the_pinned_clock_can_be_waited_for() {
    let rig = Rig::new(SandboxLevel::Strict);
    let mut action =
        rig.sh("start=$(date +%s); until [ $(date +%s) -gt $start ]; do sleep 0.5; done");
    action.variations = Some(Variations::NONE);
    action.succeed();
}

/// Each wait must last, by the monotonic clock, and must bring the wall clock to its deadline.
const DEADLINES: &str = r#"
    #define _GNU_SOURCE
    #include <assert.h>
    #include <errno.h>
    #include <pthread.h>
    #include <semaphore.h>
    #include <signal.h>
    #include <sys/timerfd.h>
    #include <time.h>
    #include <unistd.h>
    static struct timespec deadline, start, end;
    static void begin(clockid_t clock, int seconds) {
        clock_gettime(CLOCK_MONOTONIC, &start);
        clock_gettime(clock, &deadline);
        deadline.tv_sec += seconds;
    }
    static void lasted_a_second(void) {
        clock_gettime(CLOCK_MONOTONIC, &end);
        assert(end.tv_sec - start.tv_sec + (end.tv_nsec - start.tv_nsec) / 1e9 >= 1);
    }
    static sem_t semaphore;
    static void post(int signal) { sem_post(&semaphore); }
    int main() {
        pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
        pthread_cond_t never = PTHREAD_COND_INITIALIZER;
        pthread_mutex_lock(&lock);
        begin(CLOCK_REALTIME, 1);
        assert(pthread_cond_timedwait(&never, &lock, &deadline) == ETIMEDOUT);
        lasted_a_second();
        assert(time(0) == deadline.tv_sec);

        begin(CLOCK_REALTIME, 1);
        assert(clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &deadline, 0) == 0);
        lasted_a_second();
        assert(time(0) == deadline.tv_sec);

        begin(CLOCK_REALTIME, 1);
        int timer = timerfd_create(CLOCK_REALTIME, 0);
        timerfd_settime(timer, TFD_TIMER_ABSTIME, &(struct itimerspec){.it_value = deadline}, 0);
        assert(read(timer, &end, 8) == 8);
        lasted_a_second();

        time_t before = time(0);
        begin(CLOCK_MONOTONIC, 2);
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, 0);
        assert(time(0) > before);

        // A wait that is ended early does not move the clock.
        before = time(0);
        sem_init(&semaphore, 0, 0);
        signal(SIGALRM, post);
        ualarm(50000, 0);
        begin(CLOCK_REALTIME, 1000);
        while (sem_timedwait(&semaphore, &deadline)) assert(errno == EINTR);
        assert(time(0) == before);
    }"#;

fn a_wait_for_a_deadline_takes_as_long_as_it_should() {
    let rig = Rig::new(SandboxLevel::Strict);
    let mut action = rig.c("-pthread", DEADLINES);
    action.variations = Some(Variations::ALL.dated(Variations::current_day()));
    action.timeout = Some(std::time::Duration::from_secs(120));
    assert_eq!(action.succeed().unapplied, []);
}

fn what_could_not_be_varied_is_reported() {
    let rig = Rig::new(SandboxLevel::Strict);
    let mut action =
        rig.c("", "#include <sys/ptrace.h>\nint main() { ptrace(PTRACE_TRACEME, 0, 0, 0); }");
    action.variations = Some(Variations::ALL);
    let unapplied: Vec<_> = action.succeed().unapplied.into_iter().map(|it| it.variation).collect();
    use Variation::*;
    assert_eq!(unapplied, [Clock, Kernel, DirectoryOrder, CpuCount, Locale, CpuModel, Inode]);

    let landlock = Rig::new(SandboxLevel::Landlock);
    let mut action = landlock.sh("");
    action.variations = Some(Variations::NONE);
    assert_contains(&action.error(), "an audit needs namespaces");
}
