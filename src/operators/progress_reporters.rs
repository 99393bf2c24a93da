//! Lists the plan nodes that report the progress of their output stream.

use super::intervals::interval_join::IntervalJoinExec;
use super::streams::progress::ProgressReport;
use super::streams::watermark_exec::WatermarkExec;
use super::streams::watermark_report_exec::WatermarkReportExec;
use super::windows::count::CountWindowExec;
use super::windows::window_join::WindowJoinExec;
use crate::plan::Plan;

/// What `node` reports, or `None` if it is not a reporting node.
pub fn progress_report(node: &Plan) -> Option<ProgressReport> {
    node.downcast_ref()
        .map(WatermarkExec::progress_report)
        .or_else(|| node.downcast_ref().map(WatermarkReportExec::progress_report))
        .or_else(|| node.downcast_ref().map(IntervalJoinExec::progress_report))
        .or_else(|| node.downcast_ref().map(CountWindowExec::progress_report))
        .or_else(|| node.downcast_ref().map(WindowJoinExec::progress_report))
}
