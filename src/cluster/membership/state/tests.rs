use super::*;

fn nodes(labels: &str) -> Nodes {
    let entries: Vec<_> = labels.chars().map(|label| format!("{label}:{label}:1")).collect();
    Nodes::parse(&entries.join(",")).unwrap()
}

fn step(state: &State, step: Step, absent: &str) -> Result<Option<State>, Error> {
    let absent = absent.chars().map(|label| (label.into(), "it is off".into())).collect();
    state.after(&step, &absent)
}

fn growing() -> State {
    step(&State::of(nodes("abc"), 0), Step::Begin(nodes("abcd")), "").unwrap().unwrap()
}

fn refusal(state: &State, asked: Step, absent: &str) -> String {
    step(state, asked, absent).unwrap_err().to_string()
}

#[test]
fn an_abort_is_a_migration_back() {
    let aborting = step(&growing(), Step::Abort, "").unwrap().unwrap();
    assert_eq!((&aborting.ring.nodes, &aborting.target().nodes), (&nodes("abcd"), &nodes("abc")));
    let finish = |epoch| step(&aborting, Step::Finish(epoch, Progress::default()), "").unwrap();
    assert_eq!(finish(1), None, "the reports were for the migration that was aborted");
    assert_eq!(finish(2).unwrap().ring.nodes, nodes("abc"));
}

#[test]
fn a_step_that_does_not_apply_names_the_cause() {
    let idle = State::of(nodes("abc"), 0);
    assert!(refusal(&growing(), Step::Begin(nodes("ab")), "").contains("already running"));
    assert!(refusal(&idle, Step::Abort, "").contains("no migration"));
    assert!(refusal(&idle, Step::Begin(nodes("abd")), "d").contains("d cannot take keys"));
    assert_eq!(step(&idle, Step::Begin(nodes("abc")), "").unwrap(), None);
}

#[test]
fn ending_gives_up_only_on_the_absent() {
    assert_eq!(step(&growing(), Step::End, "").unwrap(), None);
    let ended = step(&growing(), Step::End, "b").unwrap().unwrap();
    assert_eq!(ended.participants(), ["a", "c", "d"].into());
    assert_eq!(ended.forfeits, [("b".to_owned(), 2)].into());
    assert!(refusal(&ended, Step::Abort, "").contains("has been ended"));
}

#[test]
fn a_node_is_covered_until_it_has_returned() {
    let fail = |state: &State| step(state, Step::Fail("b".into()), "").unwrap();
    let midway = fail(&growing()).unwrap();
    assert!(midway.is_covered("b") && midway.migration.is_some());
    assert_eq!(fail(&State::of(nodes("b"), 0)), None);
    let covered = fail(&State::of(nodes("abc"), 0)).unwrap();
    assert_eq!(covered.target().live().collect::<Vec<_>>(), ["a", "c"]);
    let returning = step(&covered, Step::Return("b".into()), "").unwrap().unwrap();
    assert_eq!(returning.target().live().count(), 3);
    assert_eq!(fail(&returning).unwrap().target(), &covered.ring);
    let replaced = step(&covered, Step::Begin(nodes("acd")), "b").unwrap().unwrap();
    assert!(!replaced.names("b"));
}

fn after(state: State, steps: impl IntoIterator<Item = Step>) -> State {
    steps.into_iter().fold(state, |state, next| step(&state, next, "").unwrap().unwrap())
}

fn without_b() -> State {
    after(State::of(nodes("abc"), 1), [Step::Fail("b".into())])
}

#[test]
fn a_node_joins_while_another_is_covered_even_at_its_address() {
    let join = |address: &str| Step::Join { label: "d".into(), address: address.into() };
    let joining = step(&without_b(), join("b:1"), "b").unwrap().unwrap();
    assert_eq!(joining.target().live().collect::<Vec<_>>(), ["a", "c", "d"]);
    assert!(joining.is_covered("b") && joining.addresses()["b"].ends_with(NOWHERE));
    assert_eq!(joining.forfeits["b"], joining.epoch, "it must drop what is now d's");
    assert!(without_b().outdated_by(&joining).is_empty());
    assert_eq!(joining.outdated_by(&after(joining.clone(), [Step::Abort])), ["b"]);
    assert!(refusal(&without_b(), join("a:1"), "").contains("both have the address"));
    assert!(refusal(&without_b(), Step::Return("b".into()), "b").contains("b cannot take"));
}

#[test]
fn two_nodes_swap_their_addresses() {
    let moves = [("a", "b:1"), ("b", "a:1")].map(|(label, at)| Step::Move(label.into(), at.into()));
    let swapped = after(State::of(nodes("ab"), 1), moves);
    assert_eq!(swapped.ring.nodes.to_string(), "a:b:1,b:a:1");
}

#[test]
fn only_a_covered_node_is_forgotten_and_the_state_stays_bounded() {
    assert_eq!(step(&without_b(), Step::Forget("a".into()), "").unwrap(), None);
    let mut state = without_b();
    state.forfeits.extend((0..300).map(|number| (format!("gone{number}"), 0)));
    let state = after(state, [Step::Forget("b".into())]);
    assert!(!state.names("b") && state.forfeits.contains_key("b"));
    assert_eq!(state.forfeits.len(), MAX_FORMER_NODES);
}

#[test]
fn a_restored_state_outdates_the_covered_or_if_in_doubt_all() {
    let outdated = |is_latest| {
        let restored = without_b().restored(None, is_latest);
        restored.forfeits.values().filter(|&&epoch| epoch == restored.epoch).count()
    };
    assert_eq!([true, false].map(outdated), [1, 3]);
}
