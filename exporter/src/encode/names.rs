//! The hops' span names. A trace viewer indents each hop and cuts its name short, so the verdict
//! goes on the first hop, which has the most room.

use std::iter;

use waitchain::{Chain, Cycle, Hop};

use super::attributes::is;

pub(super) fn of_hop(chain: &Chain, hop: &Hop) -> String {
    let (service, operation) = (hop.holder.service(), hop.holder.operation());
    let name = format!("{} held by {service}", hop.resource);
    let is_first = hop.parent.is_none();
    // In the waiter's own service, only the operation tells one holder from another.
    let is_local = service == chain.waiter.service();
    let culprit_here_or_below = blamed(chain).filter(|&culprit| {
        iter::successors(Some(culprit), |hop| chain.hops.get(hop.parent?))
            .any(|it| is(hop, Some(it)))
    });
    match (culprit_here_or_below, chain.cycle) {
        (Some(culprit), _) if is(hop, Some(culprit)) && (is_first || is_local) => {
            format!("{name} (culprit: {operation})")
        }
        (Some(Hop { holder, .. }), _) if is_first => {
            format!("{name}, culprit {}: {}", holder.service(), holder.operation())
        }
        (_, Some(Cycle::Certain)) if is_first => format!("{name} ({operation}), deadlock"),
        (_, Some(_)) if is_first => format!("{name} ({operation}), possible cycle"),
        _ if hop.refill => format!("{name} (refill by {operation})"),
        _ if hop.passed_on > 0 => format!("{name} ({} passed on by {operation})", hop.passed_on),
        _ if hop.convoy => format!("{name} (convoy)"),
        _ if is_local => format!("{name} ({operation})"),
        _ => name,
    }
}

/// The culprit, except in a cycle, where every holder has an equal part.
pub(super) fn blamed(chain: &Chain) -> Option<&Hop> {
    chain.culprit().filter(|_| chain.cycle.is_none())
}
