//! Lists the SDK's files for embedding, so that the binary needs no checkout to build plugins.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let sdk = Path::new("../sdk").canonicalize()?;
    let mut files = vec![sdk.join("Cargo.toml"), sdk.join("macros/Cargo.toml")];
    for folder in ["src", "macros/src"] {
        println!("cargo::rerun-if-changed=../sdk/{folder}");
        add_rust_files(&sdk.join(folder), &mut files)?;
    }
    files.sort();
    let row = |path: &PathBuf| {
        let name = path.strip_prefix(&sdk).expect("it was found there");
        format!(
            "({name:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/../sdk/\", {name:?}))),"
        )
    };
    let table = format!("&[{}]", String::from_iter(files.iter().map(row)));
    println!(
        "cargo::rustc-env=REPLUG_TARGET={}",
        env::var("TARGET").expect("set by cargo")
    );
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("set by cargo"));
    fs::write(out.join("sdk.rs"), table)
}

fn add_rust_files(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            add_rust_files(&path, files)?;
        } else if path.extension() == Some("rs".as_ref()) {
            files.push(path);
        }
    }
    Ok(())
}
