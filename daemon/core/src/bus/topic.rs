//! Topics, and the patterns by which they are subscribed to.

use crate::model::error::{CallError, ErrorCode};
use wildmatch::WildMatch;

/// Begins the topics of lifecycle events, which only replug publishes.
pub(crate) const LIFECYCLE: &str = "replug.";
const MAX_LENGTH: usize = 255;

/// A topic in which `*` stands for any text.
#[derive(Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Pattern {
    glob: WildMatch,
    pub text: String,
}

impl TryFrom<String> for Pattern {
    type Error = CallError;

    fn try_from(text: String) -> Result<Self, CallError> {
        check_characters(&text, "*")?;
        Ok(Self {
            glob: WildMatch::new(&text),
            text,
        })
    }
}

impl Pattern {
    /// Lifecycle events go only to those who ask for them by name.
    pub fn matches(&self, topic: &str) -> bool {
        self.glob.matches(topic)
            && (!topic.starts_with(LIFECYCLE) || self.text.starts_with(LIFECYCLE))
    }
}

/// Checks a topic that a plugin or a host wants to publish on.
pub(super) fn check(topic: &str) -> Result<(), CallError> {
    check_characters(topic, "")?;
    if topic.starts_with(LIFECYCLE) {
        let message =
            format!("topics that begin with {LIFECYCLE} are replug's own: choose another");
        return Err(CallError::new(ErrorCode::BadArguments, message));
    }
    Ok(())
}

fn check_characters(topic: &str, wildcards: &str) -> Result<(), CallError> {
    let may_start = |c: char| c.is_ascii_alphanumeric() || wildcards.contains(c);
    if topic.len() <= MAX_LENGTH
        && topic.starts_with(may_start)
        && topic.chars().all(|c| may_start(c) || "_.:-".contains(c))
    {
        return Ok(());
    }
    let topic = &topic[..topic.floor_char_boundary(MAX_LENGTH)];
    let message = format!(
        "{topic:?} is not a topic: use 1 to {MAX_LENGTH} of A-Z a-z 0-9 _ . : -, starting with a \
         letter or digit"
    );
    Err(CallError::new(ErrorCode::BadArguments, message))
}
