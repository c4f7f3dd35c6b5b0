//! The folder in which an executor keeps shuffled rows. Ballista makes a subfolder for each job, named by its id.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{info, warn};

use crate::cluster::calls::Wanted;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// An executor that cannot write a file of this size takes no tasks.
const TRIAL_BYTES: usize = 64 << 10;

pub struct Folder {
    path: PathBuf,
    wanted: watch::Receiver<Wanted>,
    fault: Mutex<Option<String>>,
}

impl Folder {
    /// Checks the folder at `path`, and keeps doing so while the current runtime lives. It also keeps removing the files
    /// of the jobs that are not `wanted`.
    pub fn start(path: &Path, wanted: watch::Receiver<Wanted>) -> Arc<Self> {
        let folder = Arc::new(Self { path: path.into(), wanted, fault: Mutex::default() });
        folder.check();
        let kept = Arc::clone(&folder);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_INTERVAL).await;
                let folder = Arc::clone(&kept);
                let upkeep = move || {
                    folder.sweep();
                    folder.check();
                };
                let _ = tokio::task::spawn_blocking(upkeep).await;
            }
        });
        folder
    }

    /// Says why the last check could not write a file, if it could not.
    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    fn check(&self) {
        let trial = || -> io::Result<()> {
            // Some systems remove temporary folders that have long been unused.
            std::fs::create_dir_all(&self.path)?;
            tempfile::tempfile_in(&self.path)?.write_all(&vec![1; TRIAL_BYTES])
        };
        let fault = trial().err().map(|error| format!("cannot write to {} ({error})", self.path.display()));
        match (self.fault(), &fault) {
            (None, Some(fault)) => warn!("this executor {fault}, and takes no tasks until it can"),
            (Some(_), None) => info!("this executor can write again"),
            _ => {}
        }
        *self.fault.lock() = fault;
    }

    /// Removes the files of the jobs that have ended. A new job is wanted before it has any.
    fn sweep(&self) {
        for job in std::fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let is_wanted = self.wanted.borrow().jobs.contains(&*job.file_name().to_string_lossy());
            if !is_wanted {
                let _ = std::fs::remove_dir_all(job.path());
            }
        }
    }
}
