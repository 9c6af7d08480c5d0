//! The groups of one worker, as a tree whose leaves are lanes.
//!
//! A group that has children is a *branch*. Its members compete in rounds of their own, for the
//! turns that the branch wins among its peers. A turn belongs to one lane, and is charged to every
//! branch on the path to it.

use std::sync::Arc;

use super::account::{Account, Accounted};
use super::host::SharedGroup;
use super::level::{Entry, Level};
use crate::balance::{BRANCH, LaneLoad};
use crate::policies::{Cascade, DeadlineFirst, EveryRound};
use crate::tuning::LEAST_TURN;
use crate::{Arrival, Job, Nanos, Process, Round};

/// The place of a lane or a branch in the rounds among its peers.
#[derive(Debug)]
pub(super) struct Ticket {
    /// A lane's index, or a branch's with [`BRANCH`] added.
    pub(super) node: usize,
    pub(super) account: Account,
}

impl Process for Ticket {
    fn id(&self) -> u64 {
        self.node as u64
    }

    fn weight(&self) -> f64 {
        f64::from(self.account.weight)
    }

    fn job(&self) -> Option<Job> {
        None
    }
}

impl Accounted for Ticket {
    #[inline]
    fn account(&mut self) -> &mut Account {
        &mut self.account
    }
}

/// What a lane or a branch has as a member of the tree.
pub(super) struct Node {
    /// Present while it is not competing: it has no work, or its limit holds it back.
    pub(super) ticket: Option<Ticket>,
    /// The branch that it is a member of.
    pub(super) parent: Option<usize>,
    has_competed: bool,
    /// The balance loop's factor on its weight.
    pub(super) boost: f64,
    /// Poll time outside reservations.
    pub(super) shared_time: Nanos,
    /// Time that the ticket has yet to pay, for polls that outlasted their turn.
    arrears: f64,
}

impl Node {
    pub(super) fn new(node: usize) -> Self {
        let account = Account::default();
        Self {
            ticket: Some(Ticket { node, account }),
            parent: None,
            has_competed: false,
            boost: 1.0,
            shared_time: 0,
            arrears: 0.0,
        }
    }

    /// Takes the ticket out to compete, unless it is competing already.
    fn enter(&mut self) -> Option<(Ticket, Entry)> {
        let ticket = self.ticket.take()?;
        Some(match std::mem::replace(&mut self.has_competed, true) {
            true => (ticket, Entry::Woken),
            false => (ticket, Entry::Spawned),
        })
    }

    fn owe(&mut self, used: Nanos) {
        self.shared_time += used;
        self.arrears += used as f64;
    }

    /// Pays the arrears at the start of a turn, and returns whether any budget is left for that.
    pub(super) fn begin_turn(&mut self, account: &mut Account) -> bool {
        let arrears = std::mem::take(&mut self.arrears);
        account.debit(arrears);
        account.woken = false;
        arrears == 0.0 || account.left > 0.0
    }
}

type Peers = Level<Ticket, DeadlineFirst<Ticket>>;

struct Branch {
    node: Node,
    group: Arc<dyn SharedGroup>,
    members: Peers,
}

impl Branch {
    fn weight(&self) -> f64 {
        f64::from(self.group.weight()) * self.node.boost
    }
}

pub(super) struct Tree {
    worker: usize,
    target: Nanos,
    cascade: Cascade,
    top: Peers,
    /// By the index of their group.
    branches: Vec<Option<Box<Branch>>>,
    /// The tickets of the branches whose turn it is, from the top down.
    path: Vec<Ticket>,
    /// The ticket of the lane whose turn it is.
    pub(super) turn: Option<Ticket>,
}

fn new_peers(worker: usize, target: Nanos, cascade: &Cascade) -> Peers {
    let (queue, bcc) = (DeadlineFirst::default(), Box::new(cascade.clone()));
    Level::new(worker, target, LEAST_TURN, queue, bcc, Box::new(EveryRound))
}

const STAYS_OPEN: &str = "a branch stays open while it has members";

impl Tree {
    pub(super) fn new(worker: usize, target: Nanos, cascade: Cascade) -> Self {
        Self {
            worker,
            target,
            top: new_peers(worker, target, &cascade),
            cascade,
            branches: Vec::new(),
            path: Vec::new(),
            turn: None,
        }
    }

    #[inline]
    fn branch(&mut self, node: usize) -> &mut Branch {
        self.branches[node & !BRANCH].as_mut().expect(STAYS_OPEN)
    }

    /// The members of a branch, or the groups that have no parent.
    #[inline]
    fn peers(&mut self, parent: Option<usize>) -> &mut Peers {
        match parent {
            Some(parent) => &mut self.branch(parent).members,
            None => &mut self.top,
        }
    }

    fn all_peers(&mut self) -> impl Iterator<Item = &mut Peers> {
        let members = self.branches.iter_mut().flatten();
        std::iter::once(&mut self.top).chain(members.map(|branch| &mut branch.members))
    }

    /// The members of each branch whose turn it is.
    #[inline]
    fn members_on_path(&self) -> impl Iterator<Item = &Peers> {
        let branch = |ticket: &Ticket| self.branches[ticket.node & !BRANCH].as_ref();
        (self.path.iter()).map(move |ticket| &branch(ticket).expect(STAYS_OPEN).members)
    }

    #[inline]
    pub(super) fn is_preemptive(&self) -> bool {
        self.top.is_preemptive
    }

    pub(super) fn allow_preemption(&mut self) {
        self.top.is_preemptive = true;
    }

    pub(super) fn set_target(&mut self, target: Nanos) {
        self.target = target;
        self.all_peers().for_each(|peers| peers.set_target(target));
    }

    /// The weight that competes at the top.
    pub(super) fn weight(&self) -> f64 {
        self.top.weight()
    }

    /// Whether the lane whose turn it is has no rival.
    #[inline]
    pub(super) fn is_uncontested(&self) -> bool {
        self.top.len() == 1 && self.members_on_path().all(|members| members.len() == 1)
    }

    /// Whether a rival has woken, for which the turn should end.
    #[inline]
    pub(super) fn has_woken(&self) -> bool {
        self.top.queue.has_woken() || self.members_on_path().any(|it| it.queue.has_woken())
    }

    /// The least budget that is left along the path, if a lane has the turn.
    #[inline]
    pub(super) fn left(&self) -> Option<f32> {
        let own = self.turn.as_ref()?.account.left;
        Some((self.path.iter()).fold(own, |least, ticket| least.min(ticket.account.left)))
    }

    /// The same, among those that have a rival.
    pub(super) fn left_among_rivals(&self) -> Option<f32> {
        let peers = std::iter::once(&self.top).chain(self.members_on_path());
        let tickets = self.path.iter().chain(&self.turn).zip(peers);
        let contested = tickets.filter(|(_, peers)| peers.len() > 1);
        (contested.map(|(ticket, _)| ticket.account.left)).reduce(f32::min)
    }

    pub(super) fn drop_slivers(&mut self) {
        (self.path.iter_mut().chain(&mut self.turn)).for_each(|it| it.account.drop_sliver());
    }

    /// Opens the branch of a group, and those above it.
    fn open(&mut self, group: &dyn SharedGroup) -> usize {
        let index = group.index();
        if self.branches.len() <= index {
            self.branches.resize_with(index + 1, || None);
        }
        if self.branches[index].is_none() {
            let mut members = new_peers(self.worker, self.target, &self.cascade);
            members.is_preemptive = self.is_preemptive();
            let node = Node {
                parent: group.parent().map(|parent| self.open(parent)),
                ..Node::new(index | BRANCH)
            };
            let group = group.share();
            self.branches[index] = Some(Box::new(Branch {
                node,
                group,
                members,
            }));
        }
        index
    }

    /// Makes a lane a member of `parent`'s branch, if it is not competing.
    pub(super) fn place(&mut self, lane: &mut Node, parent: Option<&dyn SharedGroup>) {
        if let Some(ticket) = &mut lane.ticket {
            if lane.parent != parent.map(SharedGroup::index) {
                lane.parent = parent.map(|parent| self.open(parent));
                ticket.account.change_peers();
            }
        }
    }

    /// Enters a lane into the rounds, with the branches above it that had no work.
    pub(super) fn compete(&mut self, lane: &mut Node, weight: f64, now: Nanos) {
        let (mut entrant, mut weight, mut parent) = (lane.enter(), weight, lane.parent);
        while let Some((ticket, entry)) = entrant.take() {
            self.peers(parent).admit(ticket, weight, entry, now);
            if let Some(branch) = parent.map(|parent| self.branch(parent)) {
                (entrant, weight) = (branch.node.enter(), branch.weight());
                parent = branch.node.parent;
            }
        }
    }

    /// Picks from the top down to a lane, whose ticket the caller must make the [`turn`](Self::turn).
    /// Also returns whether the branches above it have budget left after their arrears. The highest
    /// round to end among rivals goes to `ended`.
    pub(super) fn pick(&mut self, ended: &mut Option<Round>, now: Nanos) -> Option<(Ticket, bool)> {
        let (mut parent, mut has_budget, mut is_below_rivals) = (None, true, false);
        loop {
            let peers = self.peers(parent);
            let mut ticket = peers.pick(now)?;
            let round = peers.ended.take();
            if peers.len() > 1 && !std::mem::replace(&mut is_below_rivals, true) {
                *ended = round.or(*ended);
            }
            if ticket.node & BRANCH == 0 {
                return Some((ticket, has_budget));
            }
            has_budget &= (self.branch(ticket.node).node).begin_turn(&mut ticket.account);
            parent = Some(ticket.node);
            self.path.push(ticket);
        }
    }

    /// Charges the turn for polls that took `used` together.
    #[inline]
    pub(super) fn charge(&mut self, used: Nanos, last_poll: Nanos) {
        let mut peers = &mut self.top;
        let charge = |peers: &mut Peers, ticket: &mut Ticket| {
            peers.charge(&mut ticket.account, used as i64 as f64);
            ticket.account.last_poll = last_poll as i64 as f32;
        };
        for ticket in &mut self.path {
            charge(peers, ticket);
            let branch = self.branches[ticket.node & !BRANCH].as_mut();
            let branch = branch.expect(STAYS_OPEN);
            branch.node.shared_time += used;
            peers = &mut branch.members;
        }
        if let Some(ticket) = &mut self.turn {
            charge(peers, ticket);
        }
    }

    /// Charges a lane for time outside its turns. Each on its path pays when it next has one.
    pub(super) fn charge_later(&mut self, lane: &mut Node, used: Nanos) {
        lane.owe(used);
        let mut parent = lane.parent;
        while let Some(branch) = parent.map(|parent| self.branch(parent)) {
            branch.node.owe(used);
            parent = branch.node.parent;
        }
    }

    /// Ends the turn of `ticket`, which is `lane`'s. With no `weight`, the lane stops competing.
    pub(super) fn end_turn(
        &mut self,
        lane: &mut Node,
        ticket: Ticket,
        weight: Option<f64>,
        arrival: Arrival,
        now: Nanos,
    ) {
        lane.ticket = self.put_back(lane.parent, ticket, weight, arrival, now);
        while let Some(ticket) = self.path.pop() {
            let (node, branch) = (ticket.node, self.branch(ticket.node));
            let weight = (branch.members.len() > 0).then(|| branch.weight());
            let parent = branch.node.parent;
            if let Some(ticket) = self.put_back(parent, ticket, weight, arrival, now) {
                let node = &mut self.branch(node).node;
                (node.ticket, node.boost) = (Some(ticket), 1.0);
            }
        }
    }

    /// Gives the ticket back if it has no `weight` to compete with.
    fn put_back(
        &mut self,
        parent: Option<usize>,
        mut ticket: Ticket,
        weight: Option<f64>,
        arrival: Arrival,
        now: Nanos,
    ) -> Option<Ticket> {
        let peers = self.peers(parent);
        ticket.account.since = now;
        let Some(weight) = weight else {
            peers.leave(ticket.account.weight, now);
            return Some(ticket);
        };
        peers.reweigh(&mut ticket.account, weight);
        peers.requeue(ticket, arrival, now);
        None
    }

    pub(super) fn set_boost(&mut self, node: usize, boost: f64) {
        if let Some(Some(branch)) = self.branches.get_mut(node & !BRANCH) {
            branch.node.boost = boost;
        }
    }

    /// The lanes that compete. The one whose turn it is comes last.
    pub(super) fn competing_lanes(&mut self, now: Nanos) -> Vec<usize> {
        let mut lanes = Vec::new();
        let mut note = |ticket: &Ticket| {
            lanes.extend((ticket.node & BRANCH == 0).then_some(ticket.node));
            false
        };
        for peers in self.all_peers() {
            peers.extract(usize::MAX, &mut note, &mut Vec::new(), now);
        }
        lanes.extend(self.turn.as_ref().map(|ticket| ticket.node));
        lanes
    }

    pub(super) fn branch_loads(&self, worker: usize) -> impl Iterator<Item = LaneLoad> {
        self.branches.iter().flatten().map(move |branch| LaneLoad {
            worker,
            lane: branch.group.index() | BRANCH,
            parent: branch.node.parent,
            weight: branch.group.weight().into(),
            limit: branch.group.limit(),
            time: branch.node.shared_time,
            ..LaneLoad::default()
        })
    }

    /// Closes the branches of groups that have gone, unless they are above one of `lanes`.
    pub(super) fn prune<'a>(&mut self, lanes: impl Iterator<Item = &'a Node>) {
        let groups = self.branches.iter().flatten().map(|branch| &branch.group);
        let alive = Vec::from_iter(groups.filter(|it| it.has_handle()).map(|it| it.index()));
        let mut kept = Vec::new();
        for mut parent in (lanes.map(|lane| lane.parent)).chain(alive.into_iter().map(Some)) {
            while let Some(index) = parent {
                if kept.len() <= index {
                    kept.resize_with(index + 1, || None);
                }
                let Some(branch) = self.branches[index].take() else {
                    break;
                };
                parent = kept[index].insert(branch).node.parent;
            }
        }
        self.branches = kept;
    }

    /// Frees the memory that a burst has left.
    pub(super) fn shrink(&mut self) {
        for peers in self.all_peers() {
            peers.shrink();
            peers.queue.shrink_to_fit();
        }
    }
}
