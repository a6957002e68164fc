//! What became of the reports.

use std::fmt;

/// What became of every report, from [`Guard::shutdown`](crate::Guard::shutdown). `reports` is
/// exactly `exported` plus [`dropped`](Self::dropped). It displays as one line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Reports that passed the rate limit. Zero if the export of traces is turned off.
    pub reports: u64,
    /// Reports that the collector accepted.
    pub exported: u64,
    /// Reports that found the Layer's queue or the exporter's full.
    pub queue_full: u64,
    /// Reports that the collector refused, or that ran out of retries.
    pub export_failed: u64,
    /// Reports that were still queued, or unanswered, when the time ran out.
    pub timed_out: u64,
    /// The collector did not accept the last export of the metrics.
    pub metrics_lost: bool,
    /// Why the latest failed request failed, even if a retry made up for it.
    pub last_error: Option<String>,
}

impl Summary {
    /// Reports that were not exported, for any cause.
    pub fn dropped(&self) -> u64 {
        self.queue_full + self.export_failed + self.timed_out
    }

    pub(crate) fn has_loss(&self) -> bool {
        self.dropped() > 0 || self.metrics_lost
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exported {} of {} reports", self.exported, self.reports)?;
        let causes = [
            (self.queue_full, "found the queue full"),
            (self.export_failed, "failed to export"),
            (self.timed_out, "timed out"),
        ];
        for (count, cause) in causes.into_iter().filter(|&(count, _)| count > 0) {
            write!(f, "; {count} {cause}")?;
        }
        if self.metrics_lost {
            f.write_str("; the last metrics were lost")?;
        }
        match &self.last_error {
            Some(error) if self.has_loss() => write!(f, " ({error})"),
            _ => Ok(()),
        }
    }
}
