//! Gives each machine a directory of its own where a file system is shared, as a home on NFS is.
//!
//! Our caches rest on locks on directories and on SQLite's shared memory, and neither reaches
//! another machine. So the first machine to use a directory `NAME` there claims it, with all that
//! it holds already, and each other machine uses `NAME@HOST` beside it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::{fs, os};

use sha2::{Digest, Sha256};

/// This link names the machine that has the directory. Making a link is atomic also on NFS.
const CLAIM: &str = "host";

/// The types that `statfs` gives for NFS, CIFS, SMB2, AFS (two), Ceph, Lustre, GPFS and BeeGFS.
const SHARED_FILE_SYSTEMS: [u32; 9] = [
    0x6969,
    0xFF53_4D42,
    0xFE53_4D42,
    0x5346_414F,
    0x6B41_4653,
    0x00C3_6400,
    0x0BD0_0BD0,
    0x4750_4653,
    0x1983_0326,
];

/// Creates the directory at `path`, or its sibling if another machine has that. Returns the
/// canonical path of the one that is ours.
pub fn create(path: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(path)?;
    let is_shared = SHARED_FILE_SYSTEMS.contains(&(rustix::fs::statfs(path)?.f_type as u32));
    choose(path, is_shared, this_host)?.canonicalize()
}

fn choose(path: &Path, is_shared: bool, host: impl Fn() -> String) -> io::Result<PathBuf> {
    let claim = path.join(CLAIM);
    // A claim also counts on a local disk, which is what the file server itself sees.
    let owner = match fs::read_link(&claim) {
        Err(error) if error.kind() == ErrorKind::NotFound && !is_shared => return Ok(path.into()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            match os::unix::fs::symlink(host(), &claim) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => fs::read_link(&claim)?,
            }
        }
        owner => owner?,
    };
    let host = host();
    if owner == Path::new(&host) {
        return Ok(path.into());
    }
    let mut sibling = path.as_os_str().to_owned();
    sibling.push(format!("@{host}"));
    fs::create_dir_all(&sibling).map(|()| sibling.into())
}

/// Two machines can have the same name, and clones the same id, so both go into this.
fn this_host() -> String {
    let name = rustix::system::uname().nodename().to_string_lossy().replace('/', "_");
    // The id itself is confidential; see machine-id(5).
    let id = fs::read("/etc/machine-id").unwrap_or_default();
    let hash = Sha256::new_with_prefix("belljar").chain_update(id).finalize();
    format!("{name}-{:08x}", u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_machine_keeps_a_shared_directory_and_each_other_gets_its_own() {
        let top = tempfile::tempdir().unwrap();
        let path = top.path().join("store");
        fs::create_dir(&path).unwrap();
        let chosen = |host: &str, is_shared| {
            let chosen = choose(&path, is_shared, || host.into()).unwrap();
            assert!(chosen.is_dir());
            chosen.strip_prefix(top.path()).unwrap().display().to_string()
        };
        assert_eq!([chosen("a", false), chosen("b", false)], ["store", "store"]);
        assert_eq!(["a", "b", "a"].map(|host| chosen(host, true)), ["store", "store@b", "store"]);
        assert_eq!(chosen("server", false), "store@server");
    }
}
