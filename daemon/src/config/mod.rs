//! What an operator sets: flags, variables, the config file, and the secrets that they name.

pub mod address;
pub mod credentials;
pub mod dotenv;
mod executables;
pub mod file;
pub mod mounts;
pub mod options;
pub mod paths;
pub mod proxies;
pub mod tokens;
pub mod units;
