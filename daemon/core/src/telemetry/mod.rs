//! What is counted and logged: of builds, of each plugin's calls, and what each plugin says.

pub(crate) mod builds;
pub(crate) mod calls;
pub(crate) mod log;
pub(crate) mod series;
