//! The commands that change a fleet's plugins: `push`, `rm` and `rollback`, and `history`.

use super::local_builder::{self, BuildOptions, LocalBuilder};
use super::output;
use super::rollout::{Goal, WaitOptions};
use super::trust::Signer;
use crate::fleet::node;
use anyhow::{Context, Result, anyhow, bail};
use replug_core::{Consul, Kind, Name, Profile, Snapshot};
use replug_watcher::consul::{Deployed, Published, Release};
use replug_watcher::{SourceLimits, project};
use serde_json::{Value, json};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

#[derive(clap::Args)]
pub struct Target {
    /// The key prefix. Consul is found through CONSUL_HTTP_ADDR and its kin
    #[arg(long, env = "REPLUG_CONSUL", value_name = "PREFIX")]
    consul: String,
    /// The Consul datacenter [default: the agent's]
    #[arg(long, env = "REPLUG_DATACENTER", value_name = "NAME")]
    datacenter: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Target {
    pub fn connect(&self) -> Result<Consul> {
        Ok(node::connect(&self.consul, self.datacenter.as_deref())?)
    }

    /// Says what was published, waits for the nodes if asked to, and prints any JSON.
    async fn conclude(
        &self,
        consul: &Consul,
        goals: Vec<(Goal, Value)>,
        wait: &WaitOptions,
    ) -> Result<()> {
        let (goals, plugins): (Vec<_>, Vec<_>) = goals.into_iter().unzip();
        let rollout = wait.follow(consul, &goals).await?;
        if self.json {
            output::json(
                &json!({ "plugins": plugins, "nodes": rollout.as_ref().map(|r| &r.nodes) }),
            )?;
        }
        rollout.map_or(Ok(()), |rollout| rollout.verdict())
    }

    fn tell(&self, name: &Name, published: Published, verb: &str) -> Result<(Goal, Value)> {
        let Published {
            release: Release {
                version, digest, ..
            },
            index,
            is_new,
        } = published;
        if !self.json {
            let verb = if is_new { verb } else { "unchanged" };
            output::line(format!(
                "{name}: {verb}, version {version} ({})",
                digest.short()
            ))?;
        }
        let told = json!({ "name": name, "version": version, "digest": digest, "changed": is_new });
        Ok((
            Goal {
                name: name.clone(),
                digest: Some(digest),
                index,
            },
            told,
        ))
    }
}

/// Signs later than any kept release, if there is a key.
async fn sign(
    consul: &Consul,
    name: &Name,
    snapshot: Snapshot,
    signer: Option<&Signer>,
) -> Result<Snapshot> {
    let Some(signer) = signer else {
        return Ok(snapshot);
    };
    let history = consul.history(name).await?;
    signer.sign(
        snapshot,
        history.iter().filter_map(|release| release.signed_at),
    )
}

/// Names the nodes that would build these plugins without their projects.
async fn warn_of_older_nodes(consul: &Consul, plugins: &[(Name, Snapshot)]) {
    let in_projects = plugins
        .iter()
        .filter(|(_, snapshot)| snapshot.file(project::FILE).is_some());
    let names = Vec::from_iter(in_projects.map(|(name, _)| &**name));
    if names.is_empty() {
        return;
    }
    // A publisher need not be allowed to read the reports.
    let Ok((reports, _)) = consul.nodes(None).await else {
        return;
    };
    let older = reports
        .iter()
        .filter(|report| report.project_format < project::FORMAT);
    let older = Vec::from_iter(older.map(|report| report.node.as_str()));
    if !older.is_empty() {
        eprintln!(
            "warning: {} of the nodes ({}) run an older replug, which builds {} without the \
             workspace's patches and lints, the cargo config and the toolchain file: upgrade \
             them, or push with --prebuilt",
            older.len(),
            replug_watcher::text::one_line(&older[..older.len().min(5)].join(", ")),
            names.join(", "),
        );
    }
}

fn publisher() -> String {
    let user =
        std::env::var("USER").unwrap_or_else(|_| rustix::process::getuid().as_raw().to_string());
    format!("{user}@{}", node::host_name())
}

#[derive(clap::Args)]
pub struct Push {
    /// A plugin's file or crate, or a directory of plugins
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Do not compile first
    #[arg(long)]
    no_check: bool,
    /// Ship the built library, so that the nodes need no toolchain
    #[arg(long, conflicts_with = "no_check")]
    prebuilt: bool,
    /// Sign what is shipped, dependency versions included, with this secret key
    #[arg(long, value_name = "KEY")]
    key: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    wait: WaitOptions,
    #[command(flatten)]
    build: BuildOptions,
}

impl Push {
    pub async fn run(self) -> Result<()> {
        let consul = self.target.connect()?;
        // Before any long build, learn whether Consul is there.
        consul.deployed(SourceLimits::NONE).await?;
        let signer = self.key.as_deref().map(Signer::open).transpose()?;
        let builder = LocalBuilder::new(&self.build, Profile::Release)?;
        let mut ready = Vec::new();
        for path in &self.paths {
            for (name, found) in local_builder::read(path, &builder.limits)? {
                let snapshot =
                    found.map_err(|reason| anyhow!("{name}: {reason}; nothing was pushed"))?;
                ready.push((name.clone(), self.prepare(&builder, &name, snapshot).await?));
            }
        }
        warn_of_older_nodes(&consul, &ready).await;
        let mut goals = Vec::new();
        for (name, snapshot) in ready {
            let snapshot = sign(&consul, &name, snapshot, signer.as_ref()).await?;
            // An unchecked library may be for any machine. Its own label tells the nodes.
            let target = (snapshot.kind() == Kind::Prebuilt && !self.no_check)
                .then_some(replug_compiler::TARGET);
            let published = consul
                .publish(&name, &snapshot, None, target, &publisher())
                .await?;
            goals.push(self.target.tell(&name, published, "pushed")?);
        }
        self.target.conclude(&consul, goals, &self.wait).await
    }

    async fn prepare(
        &self,
        builder: &LocalBuilder,
        name: &Name,
        snapshot: Snapshot,
    ) -> Result<Snapshot> {
        let unbuilt = |_| anyhow!("{name} does not build, so nothing was pushed");
        let snapshot = match snapshot.kind() {
            Kind::Executable => {
                bail!("{name} is an executable, and those run only from a node's own --exec-dir")
            }
            Kind::Prebuilt => snapshot,
            _ if self.prebuilt => {
                if snapshot.signature().is_some() && self.key.is_none() {
                    eprintln!(
                        "warning: the signature of {name}'s source does not cover a library: give --key"
                    );
                }
                return Ok(Snapshot::prebuilt(
                    name,
                    builder
                        .check(name, &snapshot)
                        .await
                        .map_err(unbuilt)?
                        .bytes(),
                ));
            }
            _ => match builder.resolve(name, &snapshot).await {
                Ok(locked) => locked,
                Err(error) if self.no_check => {
                    let cause = output::gist(&error.to_string());
                    eprintln!(
                        "warning: each node will choose the versions of {name}'s dependencies itself: {cause}"
                    );
                    snapshot
                }
                Err(error) => bail!("{name} does not build, so nothing was pushed: {error}"),
            },
        };
        if !self.no_check {
            builder.check(name, &snapshot).await.map_err(unbuilt)?;
        }
        Ok(snapshot)
    }
}

#[derive(clap::Args)]
pub struct Remove {
    /// The plugin
    name: Name,
    /// Delete its history too, so that no rollback can bring it back
    #[arg(long)]
    purge: bool,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    wait: WaitOptions,
}

impl Remove {
    pub async fn run(self) -> Result<()> {
        let (consul, name) = (self.target.connect()?, self.name);
        let index = consul.remove(&name, self.purge, &publisher()).await?;
        if !self.target.json {
            output::line(format!("{name}: removed"))?;
        }
        let told = json!({ "name": name, "changed": true });
        self.target
            .conclude(
                &consul,
                vec![(
                    Goal {
                        name,
                        digest: None,
                        index,
                    },
                    told,
                )],
                &self.wait,
            )
            .await
    }
}

#[derive(clap::Args)]
pub struct Rollback {
    /// The plugin
    name: Name,
    /// A version from `replug history` [default: the one that the current one replaced]
    #[arg(long, value_name = "VERSION")]
    to: Option<u64>,
    /// Sign it again with this secret key, as nodes that require signatures refuse an older one.
    /// It must have been signed with that key before
    #[arg(long, value_name = "KEY")]
    key: Option<PathBuf>,
    /// Or with this public key, from before a rotation
    #[arg(long, value_name = "FILE", requires = "key")]
    trusted_key: Vec<PathBuf>,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    wait: WaitOptions,
}

impl Rollback {
    pub async fn run(self) -> Result<()> {
        let (consul, name) = (self.target.connect()?, &self.name);
        let (history, current) = history(&consul, name).await?;
        // After a removal or plain keys, the way back is to the last push.
        let default = current.map_or(history.last().map(|last| last.version), |current| {
            current.previous
        });
        let Some(version) = self.to.or(default) else {
            bail!("{name} has no earlier version: push one, or remove it with `replug rm`");
        };
        let release = find(&history, name, version)?;
        let mut snapshot = consul.fetch(name, release, SourceLimits::NONE).await?;
        let signer = self.key.as_deref().map(Signer::open).transpose()?;
        if signer.is_none() && snapshot.signature().is_some() {
            eprintln!(
                "warning: nodes that require signatures will refuse this as a downgrade; if there are \
                 any, run `replug rollback {name} --to {version} --key KEY`"
            );
        }
        if let Some(signer) = &signer {
            let remedy = || {
                format!(
                    "version {version} is not signed again (check it with `replug pull --version {version}`, then push that)"
                )
            };
            snapshot = signer
                .vouched_for(&snapshot, &self.trusted_key)
                .with_context(remedy)?;
        }
        let snapshot = sign(&consul, name, snapshot, signer.as_ref()).await?;
        let published = consul
            .publish(name, &snapshot, Some(release), None, &publisher())
            .await?;
        let goal = self.target.tell(
            name,
            published,
            &format!("rolled back to version {version}"),
        )?;
        self.target.conclude(&consul, vec![goal], &self.wait).await
    }
}

pub fn find<'a>(history: &'a [Release], name: &Name, version: u64) -> Result<&'a Release> {
    let found = history.iter().find(|release| release.version == version);
    found.ok_or_else(|| {
        anyhow!(
            "{name} has no version {version}: `replug history {name}` lists those that are kept"
        )
    })
}

/// A plugin's releases, and the one that is current.
async fn history(consul: &Consul, name: &Name) -> Result<(Vec<Release>, Option<Release>)> {
    let history = consul.history(name).await?;
    match consul.deployed(SourceLimits::NONE).await?.0.remove(name) {
        Some(Deployed::Pushed(current)) => Ok((history, Some(current))),
        None if history.is_empty() => Err(consul.unknown(name).into()),
        Some(_) if history.is_empty() => {
            bail!("{name} was written as plain keys; only `replug push` keeps a history")
        }
        _ => Ok((history, None)),
    }
}

#[derive(clap::Args)]
pub struct History {
    /// The plugin
    name: Name,
    #[command(flatten)]
    target: Target,
}

impl History {
    pub async fn run(self) -> Result<()> {
        let (history, current) = history(&self.target.connect()?, &self.name).await?;
        let is_current = |release: &Release| Some(release) == current.as_ref();
        if self.target.json {
            let versions = history.iter().rev().map(|release| {
                let Release { version, digest, time, by, note, .. } = release;
                json!({ "version": version, "digest": digest, "time": time, "by": by, "note": note, "current": is_current(release) })
            });
            return output::json(
                &json!({ "name": self.name, "versions": Value::from_iter(versions) }),
            );
        }
        let mut rows = vec![
            ["VERSION", "DIGEST", "WHEN", "BY", "NOTE"]
                .map(String::from)
                .to_vec(),
        ];
        rows.extend(history.iter().rev().map(|release| {
            // The time is anyone's to write, and the formatter stops at the year 9999.
            let when = UNIX_EPOCH + Duration::from_secs(release.time.min(1 << 37));
            vec![
                format!(
                    "{}{}",
                    release.version,
                    if is_current(release) {
                        " (current)"
                    } else {
                        ""
                    }
                ),
                release.digest.short(),
                humantime::format_rfc3339_seconds(when).to_string(),
                release.by.clone(),
                release.note.clone().unwrap_or_default(),
            ]
        }));
        output::table(&rows)
    }
}
