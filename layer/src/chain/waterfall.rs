//! A chain as text.

use std::fmt::{self, Display, Formatter, Write as _};
use std::time::Duration;

use super::{Chain, Cycle, Hop, Outcome};

const BAR_WIDTH: usize = 20;

impl Display for Chain {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_heading(f)?;
        let mut indents: Vec<usize> = Vec::with_capacity(self.hops.len());
        for hop in &self.hops {
            indents.push(
                hop.parent.and_then(|parent| indents.get(parent)).map_or(0, |indent| indent + 1),
            );
        }
        let labels: Vec<String> =
            self.hops.iter().zip(indents).map(|(hop, indent)| label(hop, indent)).collect();
        let width = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
        for (index, (hop, label)) in self.hops.iter().zip(labels).enumerate() {
            write!(
                f,
                "\n  {label:width$}  {}  {:>7} own",
                self.bar(index, hop),
                Readable(hop.self_time)
            )?;
            let mut notes = self.notes(index, hop);
            notes.extend(hop.age.map(|age| format!("as of {} ago", Readable(age))));
            if !notes.is_empty() {
                write!(f, "  {}", notes.join(", "))?;
            }
        }
        Ok(())
    }
}

impl Chain {
    fn write_heading(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (service, operation) = (self.waiter.service(), self.waiter.operation());
        let is_open = matches!(self.outcome, Outcome::Stalled | Outcome::Deadlock);
        let verb = if is_open { "has waited" } else { "waited" };
        write!(
            f,
            "{service} ({operation}) {verb} {} for {}",
            Readable(self.waited),
            self.resource
        )?;
        if let Some(site) = self
            .waiter
            .call_site()
            .filter(|_| self.outcome != Outcome::Granted && self.waiter.span_name.is_some())
        {
            write!(f, " at {site}")?;
        }
        write!(
            f,
            ": {}, length {}{}",
            self.outcome,
            self.length,
            if self.overflow { " or more" } else { "" }
        )?;
        let remarks = [
            (self.too_long, "too long"),
            (self.convoy, "convoy"),
            (self.cycle == Some(Cycle::Possible), "possible cycle"),
            (self.truncated, "truncated"),
        ];
        for (_, remark) in remarks.iter().filter(|(applies, _)| *applies) {
            write!(f, ", {remark}")?;
        }
        if let Some(worker) = &self.worker {
            write!(f, ", thread {}, ", worker.thread)?;
            match worker.held_up {
                Duration::ZERO => f.write_str("another worker was free")?,
                time => write!(f, "other tasks held up for {}", Readable(time))?,
            }
        }
        if self.skipped > 0 {
            write!(f, " ({} more like it skipped)", self.skipped)?;
        }
        Ok(())
    }

    /// The hop across the wait: solid for its own time, light where it waited in turn.
    fn bar(&self, index: usize, hop: &Hop) -> String {
        let covers = |hop: &Hop, at: Duration| hop.offset <= at && at - hop.offset < hop.duration;
        let column = |column: usize| {
            let at = self.waited.mul_f64((column as f64 + 0.5) / BAR_WIDTH as f64);
            if !covers(hop, at) {
                ' '
            } else if self.hops.iter().any(|below| below.parent == Some(index) && covers(below, at))
            {
                '░'
            } else {
                '█'
            }
        };
        (0..BAR_WIDTH).map(column).collect()
    }

    fn notes(&self, index: usize, hop: &Hop) -> Vec<String> {
        let mut notes = Vec::new();
        if self.culprit == Some(index) {
            notes.push("← culprit".to_owned());
        }
        if self.root == index && self.hops.len() > 1 {
            notes.push("root".to_owned());
        }
        if hop.refill {
            notes.push(if hop.still_held {
                format!("waiting for a refill, the last {} ago", Readable(hop.held))
            } else {
                "waited for a refill".to_owned()
            });
            return notes;
        }
        if hop.passed_on > 0 {
            let site = hop.holder.call_site().map(|site| format!(" at {site}")).unwrap_or_default();
            notes.push(format!(
                "{} taken{site} and passed on, the oldest {} ago",
                hop.passed_on,
                Readable(hop.held)
            ));
            return notes;
        }
        if hop.convoy && hop.queue_length > 1 {
            notes.push(format!("longest of {} holders in turn", hop.queue_length));
        } else if hop.queue_length > 1 && !hop.still_held && !hop.queued {
            notes.push(format!("{} went first", hop.queue_length));
        }
        if hop.still_held {
            let (state, act) = match (hop.queued, hop.not_polled) {
                (true, _) => ("queued ahead", "asked"),
                (_, true) => ("granted to a future that is not polled,", "asked"),
                _ => ("held", "taken"),
            };
            let mut note = format!("{state} {} so far", Readable(hop.held));
            if let Some(site) = hop.holder.call_site() {
                let _ = write!(note, ", {act} at {site}");
            }
            notes.push(note);
        } else if hop.queued {
            notes.push("queued ahead".to_owned());
        } else if hop.not_polled {
            notes.push("granted to a future that was not polled".to_owned());
        }
        if hop.in_waiters_task {
            notes.push("by a guard of the waiting task, or its future that was granted it and is not polled".to_owned());
        }
        if hop.may_have_moved {
            notes.push("guard may have moved".to_owned());
        }
        notes
    }
}

fn label(hop: &Hop, indent: usize) -> String {
    let branch = if indent == 0 { String::new() } else { format!("{:1$}└ ", "", indent - 1) };
    let verb = match (hop.refill, hop.passed_on) {
        (true, _) => "refilled",
        (_, 0) => "held",
        _ => "passed on",
    };
    let mut label = format!("{branch}{} {verb} by {}", hop.resource, hop.holder.service());
    if hop.holder.span_name.is_some() || hop.holder.call_site.is_some() {
        let _ = write!(label, " ({})", hop.holder.operation());
    }
    label
}

/// A duration in the unit that suits it.
pub(crate) struct Readable(pub(crate) Duration);

impl Display for Readable {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(&match self.0.as_micros() {
            micros @ 0..1_000 => format!("{micros} µs"),
            micros @ 1_000..1_000_000 => format!("{} ms", (micros + 500) / 1000),
            _ => format!("{:.2} s", self.0.as_secs_f64()),
        })
    }
}
