//! An action that takes too much is ended, and one that stays below the limit is not.

use belljar_executor::{ActionExit, ActionLimits, LimitedResource};

use crate::rig::Rig;
use crate::{AtEachLevel, tests};

pub const TESTS: AtEachLevel = tests![memory_is_bounded, processes_are_bounded, output_is_bounded];

fn limited(rig: &Rig, limits: ActionLimits) -> Rig {
    Rig::with(rig.level, |settings, _| settings.limits = limits)
}

fn memory_is_bounded(rig: &Rig) {
    let rig =
        limited(rig, ActionLimits { memory_bytes: Some(64 << 20), ..ActionLimits::default() });
    // The four processes share the memory that was allocated before they forked.
    let source = "#include <stdlib.h>\n#include <string.h>\n#include <unistd.h>
        static void take(void) { memset(malloc(24 << 20), 1, 24 << 20); }
        int main(void) { take(); fork(); fork(); THEN; }";
    rig.c("-DTHEN='usleep(300000)'", source).succeed();
    let exit = rig.c("-DTHEN='take(); sleep(600)'", source).run().unwrap().exit;
    assert_eq!(exit, ActionExit::Exceeded(LimitedResource::Memory));
}

fn processes_are_bounded(rig: &Rig) {
    let rig = limited(rig, ActionLimits { processes: 10, ..ActionLimits::default() });
    rig.sh("for i in 1 2 3 4 5 6 7 8; do sleep 0.3 & done; wait").succeed();
    let orphans = rig.sh("for i in $(seq 12); do (setsid sleep 600 &); done; sleep 600");
    assert_eq!(orphans.run().unwrap().exit, ActionExit::Exceeded(LimitedResource::Processes));
}

fn output_is_bounded(rig: &Rig) {
    let rig = limited(rig, ActionLimits { output_bytes: 8, ..ActionLimits::default() });
    assert_eq!(rig.sh("printf 1234; printf 5678 >&2").stdout(), "1234");
    for script in ["printf 123456789", "printf 123456789; sleep 600"] {
        let outcome = rig.sh(script).run().unwrap();
        assert_eq!(outcome.exit, ActionExit::Exceeded(LimitedResource::Output));
        assert_eq!(rig.text(outcome.stdout), "12345678");
    }
}
