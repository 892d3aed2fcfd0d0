//! Judges the versions that are on probation or on trial, and takes back those that fail, each with
//! the plugins that switched with it.

use super::admission::Admission;
use super::messages::Step;
use super::plugin::{Plugin, Plugins};
use replug_watcher::Name;
use replug_watcher::text::one_line;
use tracing::Level;

/// Acts on the trials that the sources have ended, by promoting a candidate or by withdrawing it.
pub(super) fn follow_trials(plugins: &mut Plugins, admission: &mut Admission, step: &mut Step) {
    let mut withdrawn = Vec::new();
    for (name, plugin) in plugins.iter_mut() {
        if plugin.standing().trial().is_none() {
            continue;
        }
        let offered = plugin.offer().and_then(|offer| offer.found.as_ref().ok());
        let offered = offered.and_then(|offered| admission.part_to_build(name, offered));
        let is_still_offered =
            offered.is_some_and(|offered| plugin.standing().is_last_good(offered));
        match plugin.offer().and_then(|offer| offer.trial) {
            Some(trial) if is_still_offered => plugin.standing_mut().renew_trial(trial),
            // The next trial's candidate takes over from this one.
            Some(_) => {}
            None if is_still_offered => {
                plugin.standing_mut().make_stable(step);
                plugin.keep_library(step);
            }
            // Also if a third version has come: the candidate must not serve while that is built.
            None => withdrawn.push(name.clone()),
        }
    }
    while let Some(name) = withdrawn.pop() {
        let together = together_with(&plugins[&name]);
        let mut team = Vec::from_iter(withdrawn.extract_if(.., |other| together.contains(other)));
        team.push(name);
        go_back(plugins, &team, step);
    }
}

/// Takes back the versions that have failed. True if any has been.
pub(super) fn review(plugins: &mut Plugins, admission: &mut Admission, step: &mut Step) -> bool {
    let failed = plugins
        .iter()
        .filter_map(|(name, plugin)| Some((name.clone(), failure(plugin)?)));
    let mut has_taken_back = false;
    for (name, cause) in Vec::from_iter(failed) {
        // It may have just gone back with another.
        if plugins[&name].standing().way_back().is_some() {
            has_taken_back |= take_back(plugins, &name, &cause, admission, step);
        }
    }
    has_taken_back
}

fn failure(plugin: &Plugin) -> Option<String> {
    plugin.standing().way_back()?;
    let vitals = &plugin.serving()?.vitals;
    let failed_calls = || {
        let (trial, evidence) = plugin.standing().trial().zip(vitals.evidence)?;
        trial
            .has_clearly_failed(&evidence)
            .then(|| evidence.to_string())
    };
    vitals.unfitness().map(String::from).or_else(failed_calls)
}

/// Rejects the version that serves as `name`, and those that switched with it. If there is nothing
/// to go back to, this ends the probation instead, and returns false.
fn take_back(
    plugins: &mut Plugins,
    name: &Name,
    cause: &str,
    admission: &mut Admission,
    step: &mut Step,
) -> bool {
    let way_back = |member: &Name| plugins.get(member)?.standing().way_back();
    let mut team = together_with(&plugins[name]);
    // One that has been updated by itself since is no longer part of it.
    team.retain(|other| way_back(other).is_some_and(|way_back| way_back.together.contains(name)));
    team.push(name.clone());
    let previous = |member: &Name| way_back(member)?.previous.as_ref();
    // Plugins that are all new have nothing better to make way for.
    let is_any_old = team.iter().any(|member| previous(member).is_some());
    let is_stuck = |member: &&Name| match previous(member) {
        Some(previous) => admission.allowed(member, previous).is_none(),
        None => !is_any_old,
    };
    // A candidate goes in any case, as the other nodes do not serve it either.
    let is_on_trial = plugins[name].standing().trial().is_some();
    if let Some(stuck) = team.iter().find(is_stuck).filter(|_| !is_on_trial) {
        let line = format!(
            "{name} fails its probation, but there is no earlier version of {stuck} that may serve"
        );
        step.log(Level::WARN, line);
        plugins
            .get_mut(name)
            .expect("it has failed")
            .standing_mut()
            .make_stable(step);
        return false;
    }
    step.log(
        Level::ERROR,
        format!("{name} is taken back: {}", one_line(cause)),
    );
    let with_another = format!("it switched together with {name}, which failed: {cause}");
    for (member, plugin) in plugins
        .iter_mut()
        .filter(|(member, _)| team.contains(member))
    {
        plugin
            .standing_mut()
            .reject(if member == name { cause } else { &with_another });
    }
    go_back(plugins, &team, step);
    true
}

fn go_back(plugins: &mut Plugins, team: &[Name], step: &mut Step) {
    for (_, plugin) in plugins
        .iter_mut()
        .filter(|(member, _)| team.contains(member))
    {
        plugin.standing_mut().go_back(team.to_vec(), step);
    }
}

fn together_with(plugin: &Plugin) -> Vec<Name> {
    plugin
        .standing()
        .way_back()
        .map_or(Vec::new(), |way_back| way_back.together.clone())
}
