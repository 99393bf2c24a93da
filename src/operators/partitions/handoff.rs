//! Lets partitions leave their work to the last one that finishes, so that none has to wait.
//!
//! It takes the place of a barrier. A spilled join uses it to gather the spilled probe rows of its partitions.
//!
//! ```text
//! A enters, B enters
//! A leaves with a        gets nothing
//! B leaves with b        gets [a, b]
//! C enters, leaves c     gets [c]
//! ```

use parking_lot::Mutex;

/// Collects work items of type `T` from the partitions that are running.
pub struct Handoff<T>(Mutex<State<T>>);

struct State<T> {
    /// The partitions that have entered and not yet left.
    running: usize,
    work: Vec<T>,
}

/// A partition that has entered a [`Handoff`].
pub struct Participant<'a, T>(Option<&'a Handoff<T>>);

impl<T> Default for Handoff<T> {
    fn default() -> Self {
        Self(Mutex::new(State { running: 0, work: Vec::new() }))
    }
}

impl<T> Handoff<T> {
    /// Registers a partition that is being polled. One that enters after the others have left does its own work.
    pub fn enter(&self) -> Participant<'_, T> {
        self.0.lock().running += 1;
        Participant(Some(self))
    }
}

impl<T> Participant<'_, T> {
    /// Leaves `work` behind. The last partition to leave gets all of it, and the others none.
    pub fn leave(mut self, work: Option<T>) -> Vec<T> {
        self.check_out(work)
    }

    fn check_out(&mut self, work: Option<T>) -> Vec<T> {
        let Some(handoff) = self.0.take() else { return Vec::new() };
        let mut state = handoff.0.lock();
        state.running -= 1;
        state.work.extend(work);
        if state.running == 0 { std::mem::take(&mut state.work) } else { Vec::new() }
    }
}

/// Leaves without taking on any work. That is safe, since a partition ends early only if the query has failed or needs
/// no more rows.
impl<T> Drop for Participant<'_, T> {
    fn drop(&mut self) {
        self.check_out(None);
    }
}
