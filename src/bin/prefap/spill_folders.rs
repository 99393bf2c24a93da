//! Removes the folders of spill files when the command ends, however it ends.
//!
//! DataFusion removes them when their last user is dropped, and the process does not wait for that.

use std::sync::Arc;

use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

type Managers = Mutex<Vec<Arc<DiskManager>>>;

pub struct SpillFolders(Arc<Managers>);

impl SpillFolders {
    /// The folders go when this is dropped, or when a signal ends the process.
    pub fn removed_at_exit() -> Self {
        let managers = Arc::<Managers>::default();
        let shared = Arc::clone(&managers);
        // If the system refuses, a signal ends the process as it would by default.
        let _ = signals::before_termination(move || remove(&shared));
        Self(managers)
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

#[cfg(unix)]
mod signals {
    use futures::future::select_all;
    use tokio::signal::unix::{SignalKind, signal};

    /// Runs `clean_up` on a thread of its own, as every other may be blocked, and then lets the signal take effect.
    pub fn before_termination(clean_up: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let numbers = Vec::from_iter([libc::SIGINT, libc::SIGTERM, libc::SIGHUP].into_iter().filter(is_heeded));
        let listeners = {
            let _runtime = runtime.enter();
            numbers.iter().map(|&number| signal(SignalKind::from_raw(number))).collect::<Result<Vec<_>, _>>()
        };
        let mut listeners = Some(listeners?).filter(|listeners| !listeners.is_empty());
        let listen = move || {
            let Some(listeners) = &mut listeners else { return };
            let first = runtime.block_on(select_all(listeners.iter_mut().map(|listener| Box::pin(listener.recv())))).1;
            clean_up();
            // SAFETY: both calls take a valid signal number, and the default action runs no code of ours.
            unsafe {
                libc::signal(numbers[first], libc::SIG_DFL);
                libc::raise(numbers[first]);
            }
        };
        std::thread::Builder::new().name("signals".into()).spawn(listen).map(drop)
    }

    /// A signal that the parent had us ignore, as `nohup` does, stays ignored.
    fn is_heeded(&number: &libc::c_int) -> bool {
        // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills in the current one.
        unsafe {
            let mut current: libc::sigaction = std::mem::zeroed();
            libc::sigaction(number, std::ptr::null(), &mut current) == 0 && current.sa_sigaction != libc::SIG_IGN
        }
    }
}

#[cfg(not(unix))]
mod signals {
    const INTERRUPTED: i32 = 130;

    pub fn before_termination(clean_up: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listen = move || {
            if runtime.block_on(tokio::signal::ctrl_c()).is_ok() {
                clean_up();
                std::process::exit(INTERRUPTED);
            }
        };
        std::thread::Builder::new().name("signals".into()).spawn(listen).map(drop)
    }
}
