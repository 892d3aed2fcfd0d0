//! Brings a plugin's dependencies into its workspace: from the pool, or by compiling them for the pool.

use super::tools::Tools;
use crate::cargo::Cargo;
use crate::error::BuildError;
use crate::graph::{DirectDependency, Graph};
use crate::limiter::Step;
use crate::pool::DependencyPool;
use replug_watcher::package;
use std::collections::BTreeSet;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// How long to wait for a dependency that another build is compiling, before compiling a second
/// copy. It is long because that build may itself be queued in the limiter.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(300);

pub(super) async fn build(
    tools: &Tools<'_>,
    pool: &DependencyPool,
    graph: &Graph,
) -> Result<(), BuildError> {
    // Build the SDK first and on its own. Every plugin waits for it, and should not also have
    // to wait for this plugin's other dependencies.
    let (sdk, others) = graph
        .direct
        .iter()
        .partition(|direct| direct.name == package::SDK);
    for group in [sdk, others] {
        build_missing(tools, pool, graph, group).await?;
    }
    pool.seed(&tools.workspace.target(), &graph.shared);
    Ok(())
}

/// Compiles those of `group` that no plugin has compiled yet. None of the plugin's own code
/// runs here, so it cannot make others wait on the claims.
async fn build_missing(
    tools: &Tools<'_>,
    pool: &DependencyPool,
    graph: &Graph,
    mut group: Vec<&DirectDependency>,
) -> Result<(), BuildError> {
    group.retain(|direct| !pool.has(direct.closure));
    let (mut claims, deadline) = (Vec::new(), Instant::now() + CLAIM_TIMEOUT);
    for name in BTreeSet::from_iter(group.iter().map(|direct| &direct.name)) {
        (tools.job.progress)(&format!("Waiting for {name}"));
        if let Ok(claim) = timeout_at(deadline, pool.claim(name)).await {
            claims.push(claim?);
        }
    }
    group.retain(|direct| !pool.has(direct.closure));
    if group.is_empty() {
        return Ok(());
    }
    let target = tools.workspace.target();
    let ids = Vec::from_iter(group.iter().map(|direct| &direct.id));
    let compile = async |cargo: Cargo<'_>| {
        pool.seed(&target, &graph.shared);
        cargo.compile_dependencies(&ids).await
    };
    // An error can be ignored here: compiling the plugin hits it again, and reports it in full.
    if tools.run(Step::Dependencies, compile).await.is_ok() {
        pool.publish(&target, &graph.shared)?;
        for direct in &group {
            pool.mark(direct.closure)?;
        }
    }
    Ok(())
}
