//! Removes the folders of spill files when the command ends: normally, by an error, or by a signal that it handles.
//!
//! DataFusion removes them when their last user is dropped, and the process does not wait for that.

use std::sync::Arc;

use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

type Managers = Mutex<Vec<Arc<DiskManager>>>;

/// The disk managers that the session has had. Their folders are removed when this is dropped.
#[derive(Default)]
pub struct SpillFolders(Arc<Managers>);

impl SpillFolders {
    /// A function that removes the folders, for when a signal ends the process and nothing is dropped.
    pub fn remover(&self) -> impl FnOnce() + Send + use<> {
        let managers = Arc::clone(&self.0);
        move || remove(&managers)
    }

    pub fn register(&self, runtime: &RuntimeEnv) {
        let mut managers = self.0.lock();
        if !managers.iter().any(|known| Arc::ptr_eq(known, &runtime.disk_manager)) {
            managers.push(Arc::clone(&runtime.disk_manager));
        }
    }
}

impl Drop for SpillFolders {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

fn remove(managers: &Managers) {
    const ATTEMPTS: usize = 100;
    for manager in managers.lock().iter() {
        // The folder is made with the first file. Force that now, so that a running task cannot make it afterwards.
        drop(manager.create_tmp_file("ending the command"));
        for folder in manager.temp_dir_paths() {
            // Running tasks may add files until the folder is gone, so removal can fail and is retried.
            for _ in 0..ATTEMPTS {
                if std::fs::remove_dir_all(&folder).is_ok() || !folder.exists() {
                    break;
                }
            }
        }
    }
}
