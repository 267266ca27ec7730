//! The `script` policy: a Rhai program decides, and a fallback covers what it leaves or fails at.

mod answer;
mod inputs;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rhai::packages::{Package, StandardPackage};
use rhai::{AST, CallFnOptions, Dynamic, Engine, EvalAltResult, Scope};

use crate::reads::Reads;
use crate::{Event, IdSet, Op, Oracle, Plan, Request, View};

const MAX_STRING_BYTES: usize = 16 << 10;
const MAX_ITEMS: usize = 1024;
const MAX_VARIABLES: usize = 128;
const MAX_CALL_DEPTH: usize = 16;
const MAX_NESTING: usize = 48;
const MAX_COUNTED_READS: u32 = 1000;
const MAX_MESSAGE_CHARS: usize = 300;
/// The functions that a script may define, and their parameters.
const ENTRIES: [(&str, &[&str]); 2] =
    [("plan", &["request", "tiers"]), ("demote", &["request", "from", "tiers"])];

/// A script that cannot be used. The message has the line, where there is one.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ScriptError(String);

/// A Rhai program with no access to files, the network or the clock, and limits on its work.
pub struct Script {
    engine: Engine,
    program: AST,
    /// Which of [`ENTRIES`] it defines.
    defines: [bool; 2],
    fallback: Arc<dyn Oracle>,
    reads: Reads,
    failures: AtomicU64,
    last_failure: Mutex<String>,
}

impl Script {
    /// Compiles `source`. One call may take up to `max_steps` steps.
    pub fn new(
        source: &str,
        max_steps: u64,
        fallback: Arc<dyn Oracle>,
    ) -> Result<Self, ScriptError> {
        let engine = sandbox(max_steps);
        let program = engine.compile(source).map_err(|mistake| {
            let line = mistake.position().line().unwrap_or(1);
            ScriptError(format!("line {line}: {}", mistake.err_type()))
        })?;
        let mut defines = [false; 2];
        for ((name, parameters), defined) in ENTRIES.into_iter().zip(&mut defines) {
            for function in program.iter_functions().filter(|function| function.name == name) {
                *defined = true;
                if function.params.len() != parameters.len() {
                    let line = source.lines().position(|line| line.contains(&format!("fn {name}")));
                    let line = line.unwrap_or(0) + 1;
                    let parameters = parameters.join(", ");
                    return Err(ScriptError(format!("line {line}: write fn {name}({parameters})")));
                }
            }
        }
        if defines == [false; 2] {
            let remedy = "define fn plan(request, tiers), fn demote(request, from, tiers) or both";
            return Err(ScriptError(remedy.into()));
        }
        let failures = Default::default();
        let last_failure = Default::default();
        let reads = Reads::new(MAX_COUNTED_READS);
        Ok(Self { engine, program, defines, fallback, reads, failures, last_failure })
    }

    /// Calls an entry, and reads its answer. It gives `None` where the fallback should decide.
    fn call<T>(
        &self,
        entry: usize,
        (request, from, view): (&Request<'_>, Option<usize>, &dyn View),
        read: impl FnOnce(Dynamic) -> Result<T, String>,
    ) -> Option<T> {
        if !self.defines[entry] {
            return None;
        }
        let reads = self.reads.count(request).saturating_add((request.op == Op::Read).into());
        let arguments = inputs::arguments(request, reads.min(MAX_COUNTED_READS), from, view);
        let name = ENTRIES[entry].0;
        let options = CallFnOptions::new().eval_ast(false);
        let mut scope = Scope::new();
        let answer: Result<Dynamic, _> =
            self.engine.call_fn_with_options(options, &mut scope, &self.program, name, arguments);
        let outcome = match answer {
            Ok(answer) if answer.is_unit() => return None,
            Ok(answer) => read(answer.flatten()),
            Err(failure) => Err(failure.unwrap_inner().to_string()),
        };
        let count = |cause: &String| {
            self.failures.fetch_add(1, Relaxed);
            let cause: String = cause.chars().take(MAX_MESSAGE_CHARS).collect();
            *self.last_failure.lock() = format!("{name}: {cause}");
        };
        outcome.inspect_err(count).ok()
    }
}

impl Oracle for Script {
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        let read = |answer| answer::plan(answer, request, view, &*self.fallback);
        let plan = self.call(0, (request, None, view), read);
        plan.unwrap_or_else(|| self.fallback.plan(request, view))
    }

    fn demote(&self, request: &Request<'_>, from: usize, view: &dyn View) -> IdSet {
        let read = |answer| answer::demotion(answer, request, from, view);
        let targets = self.call(1, (request, Some(from), view), read);
        targets.unwrap_or_else(|| self.fallback.demote(request, from, view))
    }

    fn observe(&self, request: &Request<'_>, event: Event) {
        self.reads.observe(request, event);
        self.fallback.observe(request, event);
    }

    fn describe(&self) -> Vec<String> {
        let mut notes = self.fallback.describe();
        if let count @ 1.. = self.failures.load(Relaxed) {
            let last = self.last_failure.lock();
            notes.insert(0, format!("The script has failed {count} times, last in {last}"));
        }
        notes
    }

    fn failures(&self) -> u64 {
        self.failures.load(Relaxed) + self.fallback.failures()
    }
}

fn sandbox(max_steps: u64) -> Engine {
    let mut engine = Engine::new_raw();
    StandardPackage::new().register_into_engine(&mut engine);
    engine
        .set_max_operations(max_steps.max(1))
        .set_max_string_size(MAX_STRING_BYTES)
        .set_max_array_size(MAX_ITEMS)
        .set_max_map_size(MAX_ITEMS)
        .set_max_variables(MAX_VARIABLES)
        .set_max_call_levels(MAX_CALL_DEPTH)
        .set_max_expr_depths(MAX_NESTING, MAX_NESTING)
        .set_strict_variables(true)
        .set_fail_on_invalid_map_property(true)
        .disable_symbol("eval");
    // The library's own `sleep` would hold a worker for as long as it was told to.
    let refusal = || Err::<(), Box<EvalAltResult>>("a script may not sleep".into());
    engine.register_fn("sleep", move |_: rhai::INT| refusal());
    engine.register_fn("sleep", move |_: rhai::FLOAT| refusal());
    engine
}
