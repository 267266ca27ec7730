use super::*;

fn script(source: &str) -> Script {
    Script::new(source, 10_000, Arc::new(Cascade)).unwrap()
}

#[test]
fn a_script_gives_verdicts_order_and_demotion_and_the_fallback_the_rest() {
    let script = script(
        r#"fn plan(request, tiers) {
            if request.key.starts_with("v/") && request.size == 7 && tiers.far.quality == 1 {
                #{ verdicts: #{ ram: "NO_SALE" }, order: ["far"] }
            }
        }
        fn demote(request, from, tiers) { if from == "ram" { ["disk", "far"] } }"#,
    );
    let cache = three_tiers();
    let mut expected = plan_of([NoSale, Write, NoSale]);
    expected.read_first(&[2]);
    assert_eq!(script.plan(&write("v/a", 7), &cache), expected);
    assert_eq!(script.plan(&write("a", 7), &cache), plan_of([Write, NoSale, NoSale]));
    let demote = |from| script.demote(&write("a", 7), from, &cache);
    assert_eq!((demote(0), demote(1), script.failures()), (set([1, 2]), set([2]), 0));
}

#[test]
fn a_script_that_runs_away_or_talks_nonsense_falls_back_and_is_counted() {
    for (body, cause) in [
        ("loop {}", "Too many operations"),
        ("loop { try { loop {} } catch {} }", "Too many operations"),
        ("plan(request, tiers)", "Stack overflow"),
        ("let s = \"ab\"; loop { s += s; }", "too large"),
        ("let a = [1]; loop { a += a; }", "too large"),
        ("let a = []; a.pad(1000000000000, 0); a", "too large"),
        ("blob(1000000000000)", "too large"),
        ("sleep(1000)", "may not sleep"),
        ("sleep(1000.0)", "may not sleep"),
        ("request.sise", "sise"),
        ("1 / 0", "Division by zero"),
        ("42", "type i64"),
        ("#{ ram: \"RW\" }", "unknown field `ram`"),
        ("#{ verdicts: #{ ram: \"YES\" } }", "\"YES\" is not"),
        ("#{ order: [\"tape\"] }", "no tier is named \"tape\""),
    ] {
        let script = script(&format!("fn plan(request, tiers) {{ {body} }}"));
        let cache = three_tiers();
        assert_eq!(script.plan(&read("k"), &cache), Cascade.plan(&read("k"), &cache), "{body}");
        assert_eq!(script.failures(), 1, "{body}");
        assert!(script.describe()[0].contains(cause), "{body}: {:?}", script.describe());
    }
    let upwards = script("fn demote(request, from, tiers) { \"ram\" }");
    assert_eq!(
        (upwards.demote(&write("k", 1), 1, &three_tiers()), upwards.failures()),
        (set([2]), 1)
    );
}

#[test]
fn a_script_that_cannot_work_is_refused_with_its_line() {
    for (source, start) in [
        ("\nfn plan(r, t) { import \"/etc/passwd\" as p; }", "line 2: "),
        ("\nfn plan(r, t) { eval(\"1\") }", "line 2: "),
        ("\nfn plan(r, t) { reqest.key }", "line 2: Undefined variable"),
        ("\n\nfn plan(r) { }", "line 3: write fn plan(request, tiers)"),
        ("let a = 1;", "define fn plan"),
    ] {
        let error = Script::new(source, 1, Arc::new(Cascade)).err().unwrap().to_string();
        assert!(error.starts_with(start), "{source}: {error}");
    }
}
