//! Finds the cycles in which every holder of every resource is stuck.

use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::base::time::Nanos;
use crate::track::live::{Blockers, View, Walk};
use crate::track::open_wait::OpenWait;

pub(super) struct Knot {
    pub(super) waits: Vec<Arc<OpenWait>>,
    /// When it, or anything that it is stuck on, last changed.
    pub(super) since: Nanos,
    /// It rests on an owned guard, or on a cycle inside one task.
    pub(super) is_doubtful: bool,
}

/// A resource's holders are one vertex, so that the graph stays linear in its waiters and holders.
enum Subject {
    Wait(Arc<OpenWait>),
    Holders(Rc<View>),
}

struct Vertex {
    subject: Subject,
    blocked_by: Vec<usize>,
    /// It can end without anything else ending first.
    can_move: bool,
    is_doubtful: bool,
    since: Nanos,
}

#[derive(Default)]
struct Graph {
    vertices: Vec<Vertex>,
    by_address: FxHashMap<usize, usize>,
}

/// The knots that `waits` are in or behind.
pub(super) fn knots(walk: &mut Walk<'_>, waits: &[Arc<OpenWait>]) -> Vec<Knot> {
    let mut graph = Graph::default();
    for wait in waits {
        graph.vertex(Subject::Wait(Arc::clone(wait)));
    }
    let mut next = 0;
    while next < graph.vertices.len() {
        graph.connect(next, walk);
        next += 1;
    }

    let mut knots = Vec::new();
    for component in components(&graph.vertices) {
        let vertices = &mut graph.vertices;
        let (mut can_move, mut is_doubtful, mut since) = (false, false, Nanos::MIN);
        for &index in
            component.iter().flat_map(|index| vertices[*index].blocked_by.iter().chain([index]))
        {
            can_move |= vertices[index].can_move;
            is_doubtful |= vertices[index].is_doubtful;
            since = since.max(vertices[index].since);
        }
        if component.len() > 1 && !can_move {
            let waits: Vec<Arc<OpenWait>> = (component.iter())
                .filter_map(|&index| match &vertices[index].subject {
                    Subject::Wait(wait) => Some(Arc::clone(wait)),
                    Subject::Holders(_) => None,
                })
                .collect();
            is_doubtful |= waits.windows(2).all(|pair| pair[0].work.task == pair[1].work.task);
            knots.push(Knot { waits, since, is_doubtful });
        }
        for index in component {
            let vertex = &mut vertices[index];
            (vertex.can_move, vertex.is_doubtful, vertex.since) = (can_move, is_doubtful, since);
        }
    }
    knots
}

impl Graph {
    fn vertex(&mut self, subject: Subject) -> usize {
        let (address, since) = match &subject {
            Subject::Wait(wait) => (Arc::as_ptr(wait).addr(), wait.start),
            Subject::Holders(view) => (Rc::as_ptr(view).addr(), view.last_release),
        };
        *self.by_address.entry(address).or_insert_with(|| {
            self.vertices.push(Vertex {
                subject,
                blocked_by: Vec::new(),
                can_move: false,
                is_doubtful: false,
                since,
            });
            self.vertices.len() - 1
        })
    }

    fn connect(&mut self, index: usize, walk: &mut Walk<'_>) {
        let vertex = &mut self.vertices[index];
        let mut blockers = Vec::new();
        match &vertex.subject {
            Subject::Wait(wait) => match walk.blockers(wait) {
                Blockers::Holders(view) => blockers.push(Subject::Holders(view)),
                Blockers::Waiter(ahead, _) => blockers.push(Subject::Wait(ahead)),
                Blockers::Nobody => vertex.can_move = true,
            },
            Subject::Holders(view) => {
                vertex.can_move = view.has_room || !view.is_whole;
                for holder in &view.holders {
                    let work = walk.work_of(holder);
                    vertex.can_move |= work.waits.is_empty() || work.may_have_more;
                    vertex.is_doubtful |= holder.record.movable;
                    vertex.since = vertex.since.max(holder.record.since);
                    blockers.extend(work.waits.iter().cloned().map(Subject::Wait));
                }
            }
        }
        let blocked_by = blockers.into_iter().map(|subject| self.vertex(subject)).collect();
        self.vertices[index].blocked_by = blocked_by;
    }
}

/// The strongly connected components, each after all that it is blocked by. This is Tarjan's
/// method with a stack of its own, because a chain can be longer than a thread's stack is deep.
fn components(vertices: &[Vertex]) -> Vec<Vec<usize>> {
    const UNSEEN: usize = 0;
    const DONE: usize = usize::MAX;
    // For a vertex on `open`, the lowest position there that it reaches, counted from 1.
    let mut lowest = vec![UNSEEN; vertices.len()];
    let (mut open, mut calls, mut components) = (Vec::new(), Vec::new(), Vec::new());
    for start in 0..vertices.len() {
        let mut entering = (lowest[start] == UNSEEN).then_some(start);
        loop {
            if let Some(vertex) = entering.take() {
                open.push(vertex);
                lowest[vertex] = open.len();
                calls.push((vertex, open.len(), 0));
            }
            let Some((vertex, position, edge)) = calls.last_mut() else { break };
            match vertices[*vertex].blocked_by.get(*edge) {
                Some(&next) if lowest[next] == UNSEEN => entering = Some(next),
                Some(&next) => {
                    lowest[*vertex] = lowest[*vertex].min(lowest[next]);
                    *edge += 1;
                }
                None => {
                    if lowest[*vertex] == *position {
                        let component = open.split_off(*position - 1);
                        component.iter().for_each(|&member| lowest[member] = DONE);
                        components.push(component);
                    }
                    calls.pop();
                }
            }
        }
    }
    components
}
