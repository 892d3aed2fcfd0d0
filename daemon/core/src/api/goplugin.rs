//! Reads the config of quadroops/goplugin.

use crate::model::error::{StartError, StartErrorKind};
use crate::model::executables::{Convention, Executables};
use crate::model::listed::{GopluginConfig, GopluginEntry, Listed, Word};
use std::path::{Path, PathBuf};
use std::time::Duration;

impl Executables {
    /// The servers that a config of quadroops/goplugin lists for `host`, or without one, all of them.
    /// Relative paths in it start from the working directory, as they do for goplugin.
    pub fn from_goplugin(
        config: impl AsRef<Path>,
        host: Option<&str>,
    ) -> Result<Vec<Self>, StartError> {
        let path = config.as_ref();
        let refuse = |message: String| StartError::new(StartErrorKind::GopluginConfig, message);
        let text = replug_watcher::text::read(path).map_err(refuse)?;
        read(&text, path, host).map_err(|message| refuse(message).in_file(path))
    }
}

fn read(text: &str, path: &Path, host: Option<&str>) -> Result<Vec<Executables>, String> {
    let GopluginConfig { plugins, hosts } = GopluginConfig::parse(text)?;
    let mut names = match host.map(|host| (host, hosts.get(host))) {
        Some((_, Some(found))) => found.plugins.clone(),
        Some((host, None)) => {
            let known = Vec::from_iter(hosts.keys());
            return Err(format!("it has no host {host:?}: choose one of {known:?}"));
        }
        None => plugins.keys().cloned().collect(),
    };
    names.sort();
    names.dedup();
    if names.is_empty() {
        return Err("it lists no plugin to run: add a [plugins.NAME]".into());
    }
    let one = |name: &String| {
        let entry = plugins
            .get(name)
            .ok_or("the host lists it, but it has no [plugins.NAME]: add that");
        let server = entry
            .map_err(String::from)
            .and_then(|entry| server(name, entry, path));
        server.map_err(|why| format!("the plugin {name:?}: {why}"))
    };
    names.iter().map(one).collect()
}

fn server(name: &str, entry: &GopluginEntry, config: &Path) -> Result<Executables, String> {
    let convention = match &*entry.comm_type.trim().to_lowercase() {
        "rest" => Convention::GopluginRest,
        "grpc" => Convention::GopluginGrpc,
        other => {
            return Err(format!(
                "its `comm_type` is {other:?}: write \"rest\" or \"grpc\""
            ));
        }
    };
    if entry.exec.is_empty() {
        return Err("it has no `exec`: give the program to run".into());
    }
    let file = absolute(if entry.exec_file.is_empty() {
        &entry.exec
    } else {
        &entry.exec_file
    });
    let is_own_file = |word: &str| {
        let real = |path: &Path| path.canonicalize().ok();
        absolute(word) == file || real(word.as_ref()).is_some_and(|path| Some(path) == real(&file))
    };
    let program = match &*entry.exec {
        exec if is_own_file(exec) => Word::OwnFile,
        exec if exec.contains('/') => Word::Other(absolute(exec).into()),
        exec => Word::Other(exec.into()),
    };
    let arguments = entry.exec_args.iter().map(|word| match word {
        word if is_own_file(word) => Word::OwnFile,
        word => Word::Other(word.into()),
    });
    let (Some(folder), Some(file_name)) = (file.parent(), file.file_name()) else {
        return Err("its `exec_file` names no file".into());
    };
    let listed = Listed {
        config: absolute(config),
        name: name.parse().map_err(|rule| format!("{rule}"))?,
        file: file_name.to_string_lossy().into_owned(),
        author: Some(entry.author.clone()).filter(|author| !author.is_empty()),
        words: [program].into_iter().chain(arguments).collect(),
        checksums: Default::default(),
    };
    listed.checksums.lock().push(entry.md5.clone());
    Ok(Executables {
        convention,
        start_time: Duration::from_secs(entry.exec_time.into()),
        listed: Some(listed),
        ..Executables::new(folder)
    })
}

fn absolute(path: impl AsRef<Path>) -> PathBuf {
    std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().into())
}
