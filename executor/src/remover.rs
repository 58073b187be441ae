//! Removes what actions have left, while the next ones run.
//!
//! Freeing blocks can wait for the disk: on a file system mounted with `discard`, removing an
//! overlay's few directories takes as long as a small command.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::JoinHandle;

use crate::files;

/// This many paths may wait for removal, which bounds the disk space that they hold.
const BACKLOG: usize = 16;

pub struct BackgroundRemover {
    running: Option<(SyncSender<PathBuf>, JoinHandle<()>)>,
}

impl BackgroundRemover {
    pub fn start() -> io::Result<Self> {
        let (queue, paths) = mpsc::sync_channel(BACKLOG);
        let thread =
            std::thread::Builder::new().spawn(|| paths.into_iter().for_each(remove_quietly))?;
        Ok(Self { running: Some((queue, thread)) })
    }

    /// Queues a path that will never be used again, or removes it now if the queue is full.
    pub fn remove(&self, path: PathBuf) {
        if let Some((queue, _)) = &self.running
            && let Err(TrySendError::Full(path)) = queue.try_send(path)
        {
            remove_quietly(path);
        }
    }

    /// Waits until every queued path has been removed.
    pub fn finish(&mut self) {
        if let Some((queue, thread)) = self.running.take() {
            drop(queue);
            let _ = thread.join();
        }
    }
}

fn remove_quietly(path: PathBuf) {
    // A path that stays does no harm, and is tried again with the executor's whole directory.
    let _ = files::remove_tree(&path);
}
