//! What the user sees: JSON lines or a summary on stdout, and progress and warnings on stderr.

mod paper;
mod progress;
mod summary;

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Context;
use tokio::io::{AsyncWriteExt, Stdout, stdout};

use crate::lines;
use crate::report::{Finished, Losses, Report};
use crate::words::{aside, counted};
use progress::Progress;
use summary::Summary;

/// What is shown at the end.
pub(crate) enum Ending {
    /// p1's longest chain, and its process clock.
    Paper,
    /// Every deadlock that was reported, which should be one.
    Deadlock,
    Summary {
        title: String,
    },
}

pub(crate) struct Audience {
    json: bool,
    output: Stdout,
    started: Instant,
    progress: Progress,
    summary: Summary,
    deadlocks: String,
    finished: BTreeMap<String, Finished>,
}

impl Audience {
    pub(crate) fn new(json: bool, meals_in_all: u64) -> Self {
        Self {
            json,
            output: stdout(),
            started: Instant::now(),
            progress: Progress::new(meals_in_all),
            summary: Summary::default(),
            deadlocks: String::new(),
            finished: BTreeMap::new(),
        }
    }

    pub(crate) async fn hear(&mut self, name: &str, report: Report) -> anyhow::Result<()> {
        let is_deadlock = report.is_deadlock();
        match report {
            Report::Meals(meals) => self.progress.note(name, meals),
            Report::Chain { record, waterfall } => {
                if self.json {
                    self.progress.make_way();
                    lines::write(&mut self.output, &record).await.context("cannot print")?;
                }
                if is_deadlock {
                    self.deadlocks += &format!("{waterfall}\n");
                }
                self.summary.add(&record, waterfall);
            }
            Report::Finished(finished) => drop(self.finished.insert(name.to_owned(), finished)),
            Report::Listening(_) | Report::Asked | Report::Failed(_) => {}
        }
        Ok(())
    }

    /// Shows the end of a run in which every philosopher finished.
    pub(crate) async fn conclude(&mut self, ending: Ending) -> anyhow::Result<()> {
        self.progress.erase();
        let text = match &ending {
            Ending::Paper => paper::render(&self.summary, &self.finished),
            Ending::Deadlock => self.deadlocks.clone(),
            Ending::Summary { title } => {
                self.summary.render(title, self.started.elapsed(), &self.finished)
            }
        };
        if !self.json {
            self.output.write_all(text.as_bytes()).await.context("cannot print")?;
            self.output.flush().await.context("cannot print")?;
        } else if matches!(ending, Ending::Summary { .. }) {
            aside(&text);
        }
        self.warn_of_losses();
        Ok(())
    }

    fn warn_of_losses(&self) {
        let losses = || self.finished.values().map(|finished| &finished.losses);
        let total = |count: fn(&Losses) -> u64| losses().map(count).sum::<u64>();
        let unreported = total(|lost| lost.unreported_chains);
        if unreported > 0 {
            aside(&format!(
                "warning: lost {} to a full queue (WAITCHAIN_QUEUE_CAPACITY)\n",
                counted(unreported, "chain")
            ));
        }
        let (chains, spans) = (total(|l| l.unexported_chains), total(|l| l.unexported_spans));
        let unexported = [
            (chains > 0).then(|| counted(chains, "chain")),
            (spans > 0).then(|| format!("{} of the philosophers' own", counted(spans, "span"))),
            losses().any(|lost| lost.unexported_metrics).then(|| "the last metrics".to_owned()),
        ];
        let unexported = unexported.into_iter().flatten().collect::<Vec<_>>().join(", ");
        if !unexported.is_empty() {
            let cause = losses().find_map(|lost| lost.export_error.as_deref());
            let cause = cause.unwrap_or("the collector did not keep up");
            aside(&format!("warning: not exported: {unexported}\n  {cause}\n"));
        }
    }
}
