//! Worker processes on loopback, and what their tasks report.

use std::io::{BufRead, BufReader};
use std::process::Child;
use std::sync::Arc;

use datafusion_distributed::{DistributedMetricsFormat, explain_analyze};

use crate::cli;
use crate::harness::Outcome;

pub struct Workers {
    processes: Vec<Child>,
    pub urls: Vec<String>,
}

impl Workers {
    pub fn start(count: usize) -> Self {
        Self::start_with(count, &[])
    }

    pub fn start_with(count: usize, flags: &[&str]) -> Self {
        let start = |_| {
            let mut worker = cli::command(&["worker", "--listen", "127.0.0.1:0"]).args(flags).spawn().unwrap();
            let line = BufReader::new(worker.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
            (worker, line.trim_start_matches("Listening on ").to_owned())
        };
        let (processes, urls) = (0..count).map(start).unzip();
        Self { processes, urls }
    }

    #[cfg(unix)]
    pub fn freeze(&self, worker: usize) {
        let id = self.processes[worker].id().to_string();
        assert!(std::process::Command::new("sh").args(["-c", "kill -STOP $0", &id]).status().unwrap().success());
    }

    pub fn kill(&mut self, worker: usize) {
        let _ = self.processes[worker].kill();
        let _ = self.processes[worker].wait();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        (0..self.processes.len()).for_each(|worker| self.kill(worker));
    }
}

/// A plan that has run, with the metrics of each task.
pub struct Report(pub String);

impl Report {
    pub async fn of(outcome: &Outcome) -> Self {
        Self(explain_analyze(Arc::clone(&outcome.plan), DistributedMetricsFormat::PerTask).await.unwrap())
    }

    /// The rows that each task has given, for each node whose line has `text`.
    pub fn rows(&self, text: &str) -> Vec<Vec<f64>> {
        self.metric(text, "output_rows")
    }

    pub fn metric(&self, text: &str, name: &str) -> Vec<Vec<f64>> {
        // As in `output_rows={0:12, 1:7.25 K}`.
        let number = |task: &str| {
            let shown = task.split_once(':').unwrap().1;
            shown.replace(" K", "e3").replace(" M", "e6").parse::<f64>().unwrap()
        };
        let tasks = |line: &str| {
            let (tasks, _) = line.split_once(&format!("{name}={{"))?.1.split_once('}')?;
            Some(tasks.split(", ").map(number).collect())
        };
        self.0.lines().filter(|line| line.contains(text)).filter_map(tasks).collect()
    }

    /// The tasks in which some file scan has given rows. Each has a line of its own, as in `t1: DataSourceExec`.
    pub fn busy_scans(&self) -> usize {
        let of_task = |task: usize| self.rows(&format!("t{task}: DataSourceExec")).concat();
        (0..).map(of_task).take_while(|scans| !scans.is_empty()).filter(|scans| scans.iter().sum::<f64>() > 0.0).count()
    }

    /// The most tasks in which one such node has given rows.
    pub fn busy_tasks(&self, text: &str) -> usize {
        self.rows(text).iter().map(|tasks| tasks.iter().filter(|&&rows| rows > 0.0).count()).max().unwrap_or(0)
    }
}
