//! Writes the source of a plugin that exposes a crate's functions.

use std::fmt::Write;

/// A dependency or a link that [`generate`] cannot use. The message says what to write.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct GenerateError(String);

/// The source of a one-file plugin with a command for each link.
///
/// A dependency is `NAME@VERSION`, perhaps followed by `+FEATURE`s. A link is a signature and the
/// function that it stands for. Give the result to a [`Memory`](crate::Memory) to load it.
///
/// ```
/// # use replug_core as replug;
/// let link = "fn escape(text: &str) -> String = regex::escape";
/// let source = replug::generate(&["regex@1"], &[link])?;
/// assert!(source.contains("regex::escape(text)"));
/// # Ok::<(), replug::GenerateError>(())
/// ```
pub fn generate(
    dependencies: &[impl AsRef<str>],
    links: &[impl AsRef<str>],
) -> Result<String, GenerateError> {
    let mut source = String::new();
    for given in dependencies.iter().map(AsRef::as_ref) {
        let remedy = || {
            GenerateError(format!(
                "{given:?} is not a dependency: write NAME@VERSION, such as regex@1 or uuid@1+v4"
            ))
        };
        source += &dependency(given.trim()).ok_or_else(remedy)?;
    }
    if !source.is_empty() {
        source = format!("---\n[dependencies]\n{source}---\n");
    }
    source += "use replug_sdk::prelude::*;\n";
    for given in links.iter().map(AsRef::as_ref) {
        let remedy = || {
            GenerateError(format!(
                "{given:?} is not a link: write 'fn NAME(ARGUMENT: TYPE, …) -> TYPE = PATH::TO::FUNCTION'"
            ))
        };
        source += &command(given.trim()).ok_or_else(remedy)?;
    }
    Ok(source)
}

fn consists_of(text: &str, punctuation: &str) -> bool {
    !text.is_empty()
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

fn dependency(given: &str) -> Option<String> {
    let (name, rest) = given.split_once('@')?;
    let mut parts = rest.split('+');
    let (version, features) = (parts.next()?, Vec::from_iter(parts));
    let is_plain = consists_of(name, "_-")
        && consists_of(version, ".-=^~<>*, ")
        && features.iter().all(|f| consists_of(f, "_-"));
    if !is_plain {
        None
    } else if features.is_empty() {
        Some(format!("{name} = {version:?}\n"))
    } else {
        Some(format!(
            "{name} = {{ version = {version:?}, features = {features:?} }}\n"
        ))
    }
}

fn command(link: &str) -> Option<String> {
    const IN_TYPES: &str = "_:<>&'[]();, ";
    let (signature, target) = link.rsplit_once('=')?;
    let (signature, target) = (signature.trim(), target.trim());
    let (name, rest) = signature.strip_prefix("fn ")?.split_once('(')?;
    let (parameters, returns) = rest
        .split_once("->")
        .map_or((rest, None), |(list, ty)| (list, Some(ty.trim())));
    let mut depth = 0;
    let parameters = parameters.trim().strip_suffix(')')?.split(|c| {
        depth += i32::from("<([".contains(c)) - i32::from(">)]".contains(c));
        c == ',' && depth == 0
    });
    let argument = |parameter: &str| {
        let (name, ty) = parameter.split_once(':')?;
        (consists_of(name.trim(), "_") && consists_of(ty.trim(), IN_TYPES))
            .then(|| name.trim().to_owned())
    };
    let arguments: Vec<_> = parameters
        .filter(|part| !part.trim().is_empty())
        .map(argument)
        .collect::<Option<_>>()?;
    if !consists_of(name.trim(), "_")
        || !consists_of(target, IN_TYPES)
        || returns.is_some_and(|ty| !consists_of(ty, IN_TYPES))
    {
        return None;
    }
    let call = format!("{target}({})", arguments.join(", "));
    let mut text = format!("\n/// Calls `{target}`.\n#[command]\n{signature} {{\n");
    match returns {
        Some(ty) if ty.starts_with("Result<") => writeln!(text, "    Ok({call}?)\n}}"),
        Some(_) => writeln!(text, "    {call}\n}}"),
        None => writeln!(text, "    {call};\n}}"),
    }
    .ok()?;
    Some(text)
}
