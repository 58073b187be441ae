//! Interactive commands, whose streams are pipes or a terminal.

use std::io::{Read, Write};

use belljar_executor::{ActionExit, AttachedStreams};

use crate::rig::Rig;
use crate::{AtEachLevel, tests};

pub const TESTS: AtEachLevel =
    tests![a_command_talks_through_pipes, a_command_controls_its_own_terminal];

fn a_command_talks_through_pipes(rig: &Rig) {
    let (streams, mut input, outputs) = AttachedStreams::pipes().unwrap();
    input.write_all(b"asked\n").unwrap();
    drop(input);
    let action = rig.sh("sleep 600 & cat - in; echo said >&2; rm -f in; echo spoilt > in; exit 3");
    assert_eq!(action.inputs(&["in=given"]).attach(streams).unwrap(), ActionExit::Code(3));
    // The pipes reach their end only if `sleep` has been killed.
    assert_eq!(
        outputs.map(|pipe| std::io::read_to_string(pipe).unwrap()),
        ["asked\ngiven", "said\n"]
    );
    rig.sh("test ! -t 0; test -z \"$(cat)\"; test $(cat in) = given")
        .inputs(&["in=given"])
        .succeed();
}

fn a_command_controls_its_own_terminal(rig: &Rig) {
    let (streams, mut terminal) = AttachedStreams::terminal().unwrap();
    let action = rig.sh("test -t 0; test -t 1; test -t 2; printf ready; exec sleep 600");
    let exit = std::thread::scope(|scope| {
        scope.spawn(|| {
            terminal.read_exact(&mut [0; 5]).unwrap();
            terminal.write_all(b"\x03").unwrap();
        });
        action.attach(streams).unwrap()
    });
    assert_eq!(exit, ActionExit::Signal(libc::SIGINT));
}
