//! Handles SIGINT, SIGTERM and SIGHUP, which end the process after cleaning up.
//!
//! In interactive mode, Ctrl-C only cancels the running statement.

use std::sync::Arc;

use futures::channel::oneshot::{Sender, channel};
use parking_lot::Mutex;

/// Passes Ctrl-C from the signal thread to the statement that is running.
#[derive(Clone, Default)]
pub struct Interrupts(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    waiter: Option<Sender<()>>,
    /// Whether a statement has been told to stop, and has not yet.
    is_cancelling: bool,
    is_interactive: bool,
}

impl Interrupts {
    /// `clean_up` runs before a signal ends the process.
    pub fn listen(clean_up: impl FnOnce() + Send + 'static) -> Self {
        let interrupts = Self::default();
        // If the system refuses, a signal ends the process as it would by default.
        let _ = spawn_signal_thread(interrupts.clone(), clean_up);
        interrupts
    }

    /// Completes at the next Ctrl-C.
    ///
    /// From the first call on, Ctrl-C ends the process only if it comes twice for a statement that does not stop.
    pub fn next(&self) -> impl Future<Output = ()> + use<> {
        let ((waiter, interrupt), guard) = (channel(), Waiting(self.clone()));
        *self.0.lock() = State { waiter: Some(waiter), is_cancelling: false, is_interactive: true };
        async move {
            let _ = (interrupt.await, guard);
        }
    }

    /// Handles one Ctrl-C by cancelling the running statement, if any. Returns whether the process goes on.
    fn handle_ctrl_c(&self) -> bool {
        let mut state = self.0.lock();
        let goes_on = state.is_interactive && !state.is_cancelling;
        state.is_cancelling = state.waiter.take().is_some_and(|waiter| waiter.send(()).is_ok());
        goes_on
    }
}

/// Resets the state when the statement has finished or has been cancelled.
struct Waiting(Interrupts);

impl Drop for Waiting {
    fn drop(&mut self) {
        *self.0.0.lock() = State { is_interactive: true, ..State::default() };
    }
}

/// Listens on a thread of its own, as every other may be blocked.
#[cfg(unix)]
fn spawn_signal_thread(interrupts: Interrupts, clean_up: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    use futures::future::select_all;
    use tokio::signal::unix::{SignalKind, signal};

    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let numbers = Vec::from_iter([libc::SIGINT, libc::SIGTERM, libc::SIGHUP].into_iter().filter(is_not_ignored));
    let mut listeners = {
        let _runtime = runtime.enter();
        numbers.iter().map(|&number| signal(SignalKind::from_raw(number))).collect::<Result<Vec<_>, _>>()?
    };
    if listeners.is_empty() {
        return Ok(());
    }
    let wait = move || {
        let number = loop {
            let first = runtime.block_on(select_all(listeners.iter_mut().map(|listener| Box::pin(listener.recv())))).1;
            if numbers[first] != libc::SIGINT || !interrupts.handle_ctrl_c() {
                break numbers[first];
            }
        };
        clean_up();
        // SAFETY: both calls take a valid signal number, and the default action runs no code of ours.
        unsafe {
            libc::signal(number, libc::SIG_DFL);
            libc::raise(number);
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
}

/// A signal that the parent had us ignore, as `nohup` does, stays ignored.
#[cfg(unix)]
fn is_not_ignored(&number: &libc::c_int) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only fills in the current one.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(number, std::ptr::null(), &mut current) == 0 && current.sa_sigaction != libc::SIG_IGN
    }
}

#[cfg(not(unix))]
fn spawn_signal_thread(interrupts: Interrupts, clean_up: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    const INTERRUPTED: i32 = 130;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let wait = move || {
        while runtime.block_on(tokio::signal::ctrl_c()).is_ok() {
            if !interrupts.handle_ctrl_c() {
                clean_up();
                std::process::exit(INTERRUPTED);
            }
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
}
