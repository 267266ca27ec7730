//! The `rules` policy: the first matching rule wins, and a fallback decides the rest.

mod compile;

use std::sync::Arc;

use regex::bytes::Regex;

use crate::reads::Reads;
use crate::{Event, IdSet, Op, Oracle, Plan, Request, Topology, Verdict, View};
use compile::Action;
pub use compile::RuleError;

/// Conditions, all of which must hold, and what the tiers then do.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Rule {
    /// The key starts with this.
    pub key_prefix: Option<Vec<u8>>,
    /// This matches somewhere in the key.
    pub key_regex: Option<Regex>,
    /// The request is of this kind. A demotion is a write.
    pub op: Option<Op>,
    /// The body has at least this many bytes.
    pub min_size: Option<u64>,
    /// The body has at most this many bytes.
    pub max_size: Option<u64>,
    /// The key has been read at least this often, counting this read.
    pub min_reads: Option<u32>,
    /// Verdicts, by tier name. The fallback decides for the other tiers.
    pub verdicts: Vec<(String, Verdict)>,
    /// The tiers to read first.
    pub order: Vec<String>,
    /// For a tier, the tiers that receive what it evicts.
    pub demote: Vec<(String, Vec<String>)>,
    /// The only providers that these keys may use, or empty for all.
    pub providers: Vec<String>,
}

/// A list of [`Rule`]s over a fallback policy.
pub struct Rules {
    rules: Vec<(Rule, Action)>,
    fallback: Arc<dyn Oracle>,
    reads: Option<Reads>,
}

impl Rules {
    /// Checks the names in `rules` against `topology`.
    pub fn new(
        rules: Vec<Rule>,
        fallback: Arc<dyn Oracle>,
        topology: &Topology,
    ) -> Result<Self, RuleError> {
        let reads = rules.iter().filter_map(|rule| rule.min_reads).max().map(Reads::new);
        let compile =
            |(index, rule)| Action::new(index, &rule, topology).map(|action| (rule, action));
        let rules = rules.into_iter().enumerate().map(compile).collect::<Result<_, _>>()?;
        Ok(Self { rules, fallback, reads })
    }

    /// The actions of the rules that match, or may once the size is known, and whether they do.
    fn candidates(&self, request: &Request<'_>) -> impl Iterator<Item = (&Action, bool)> {
        self.rules.iter().filter_map(move |(rule, action)| {
            let reads = || {
                let ended = self.reads.as_ref().map_or(0, |reads| reads.count(request));
                ended.saturating_add((request.op == Op::Read).into())
            };
            let sizes = rule.min_size.unwrap_or(0)..=rule.max_size.unwrap_or(u64::MAX);
            let matches = rule.op.is_none_or(|op| op == request.op)
                && rule.key_prefix.as_ref().is_none_or(|prefix| request.key.starts_with(prefix))
                && request.size.is_none_or(|size| sizes.contains(&size))
                && rule.min_reads.is_none_or(|least| reads() >= least)
                && rule.key_regex.as_ref().is_none_or(|regex| regex.is_match(request.key));
            matches.then_some((action, request.size.is_some() || sizes == (0..=u64::MAX)))
        })
    }

    fn plan_by(&self, action: &Action, request: &Request<'_>, view: &dyn View) -> Plan {
        let mut plan = self.fallback.plan(&action.narrow(request, view, action.silenced), view);
        let confined = action.narrow(request, view, IdSet::EMPTY);
        for &(tier, verdict) in &action.verdicts {
            match view.topology().pick(tier, &confined) {
                Some(volume) => plan.set(tier, verdict, volume),
                None => plan.set(tier, Verdict::NoSale, plan.volume(tier)),
            }
        }
        plan.read_first(&action.order);
        plan
    }
}

impl Action {
    /// `request`, confined to the rule's providers and kept out of the tiers in `without`.
    fn narrow<'a>(&self, request: &Request<'a>, view: &dyn View, without: IdSet) -> Request<'a> {
        let mut request = *request;
        let open = request.volumes.intersection(self.volumes);
        request.volumes = open.filter(|volume| !without.contains(view.topology().tier_of(volume)));
        request
    }
}

impl Oracle for Rules {
    /// Until the size is known, a read tries every tier where some size could have put the object.
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        let mut merged = None;
        for (action, certain) in self.candidates(request) {
            let plan = widen(merged, self.plan_by(action, request, view), view);
            if certain {
                return plan;
            }
            merged = Some(plan);
        }
        widen(merged, self.fallback.plan(request, view), view)
    }

    fn demote(&self, request: &Request<'_>, from: usize, view: &dyn View) -> IdSet {
        let Some((action, _)) = self.candidates(request).next() else {
            return self.fallback.demote(request, from, view);
        };
        let topology = view.topology();
        let request = action.narrow(request, view, action.silenced);
        match action.demote.iter().find(|(tier, _)| *tier == topology.tier_of(from)) {
            Some((_, to)) => {
                let volumes = to.iter().filter_map(|tier| topology.pick(tier, &request));
                volumes.filter(|&volume| view.presence(volume) != Some(true)).collect()
            }
            None => self.fallback.demote(&request, from, view),
        }
    }

    fn observe(&self, request: &Request<'_>, event: Event) {
        self.reads.iter().for_each(|reads| reads.observe(request, event));
        self.fallback.observe(request, event);
    }

    fn describe(&self) -> Vec<String> {
        self.fallback.describe()
    }

    fn failures(&self) -> u64 {
        self.fallback.failures()
    }
}

/// `plan`, also reading what `other` reads. Of two volumes of a tier, one that has the key wins.
fn widen(plan: Option<Plan>, other: Plan, view: &dyn View) -> Plan {
    let Some(mut plan) = plan else { return other };
    for tier in other.order().filter(|&tier| other.verdict(tier).reads()) {
        if !plan.verdict(tier).reads() || view.presence(plan.volume(tier)) == Some(false) {
            plan.set(tier, other.verdict(tier), other.volume(tier));
        }
    }
    plan
}
