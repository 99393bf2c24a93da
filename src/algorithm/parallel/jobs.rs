//! Divides rows into jobs, the units of work that one thread takes at a time.

/// Rows in one job: enough to hide the cost of scheduling it, few enough to notice a cancellation at once.
pub const JOB_ROWS: usize = 1 << 15;

/// Splits `items` into consecutive mutable parts with the given lengths.
pub fn split<T>(mut items: &mut [T], lengths: impl Iterator<Item = usize>) -> impl Iterator<Item = &mut [T]> {
    lengths.map(move |length| {
        let (part, rest) = std::mem::take(&mut items).split_at_mut(length);
        items = rest;
        part
    })
}

/// Bundles consecutive `parts` into jobs, each of which but the last has at least `worthwhile` rows.
pub fn into_jobs<T>(parts: Vec<T>, rows: impl Fn(&T) -> usize, worthwhile: usize) -> Vec<Vec<T>> {
    let (mut jobs, mut job, mut job_rows) = (Vec::new(), Vec::new(), 0);
    for part in parts {
        job_rows += rows(&part);
        job.push(part);
        if job_rows >= worthwhile {
            jobs.push(std::mem::take(&mut job));
            job_rows = 0;
        }
    }
    jobs.extend(Some(job).filter(|job| !job.is_empty()));
    jobs
}
