//! Removes the folders of spill files when the command ends, however it ends.
//!
//! DataFusion removes them when their last user is dropped, and the process does not wait for that.

use std::sync::Arc;

use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

type Managers = Mutex<Vec<Arc<DiskManager>>>;

/// The folders go when this is dropped.
#[derive(Default)]
pub struct SpillFolders(Arc<Managers>);

impl SpillFolders {
    /// For when a signal ends the process.
    pub fn remover(&self) -> impl FnOnce() + Send + use<> {
        let managers = Arc::clone(&self.0);
        move || remove(&managers)
    }

    pub fn watch(&self, runtime: &RuntimeEnv) {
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
        // The first file makes the folder. Tasks that still run can then make no other.
        drop(manager.create_tmp_file("ending the command"));
        for folder in manager.temp_dir_paths() {
            // They may add files to it until it is gone.
            (0..ATTEMPTS).any(|_| std::fs::remove_dir_all(&folder).is_ok() || !folder.exists());
        }
    }
}
