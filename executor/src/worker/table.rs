//! The processes that `/proc` lists.

use std::io;
use std::path::Path;

use rustix::process::Pid;

pub struct Process {
    pub pid: Pid,
    pub parent: Pid,
    pub threads: u64,
}

/// Lists the processes in `proc` that have a parent. Any of them may have ended since.
pub fn read(proc: &Path) -> io::Result<Vec<Process>> {
    let mut processes = Vec::new();
    for entry in std::fs::read_dir(proc)? {
        let pid = entry?.file_name().to_str().and_then(|name| Pid::from_raw(name.parse().ok()?));
        processes.extend(pid.and_then(|pid| describe(proc, pid)));
    }
    Ok(processes)
}

fn describe(proc: &Path, pid: Pid) -> Option<Process> {
    let status = std::fs::read(proc.join(format!("{pid}/stat"))).ok()?;
    // The file begins with `pid (name)`, and the name may contain any character.
    let after_name = status.rsplit(|&byte| byte == b')').next()?;
    let fields: Vec<_> = str::from_utf8(after_name).ok()?.split_whitespace().collect();
    // The fields are numbered as in proc_pid_stat(5).
    let field = |number: usize| fields.get(number - 3);
    let (parent, threads) = (field(4)?.parse().ok()?, field(20)?.parse().ok()?);
    Some(Process { pid, parent: Pid::from_raw(parent)?, threads })
}
