//! Reads just enough of an ELF header to refuse a file before the dynamic loader crashes on it.

const MACHINES: [(u64, &str); 8] = [
    (3, "x86"),
    (21, "powerpc64"),
    (22, "s390x"),
    (40, "arm"),
    (62, "x86_64"),
    (183, "aarch64"),
    (243, "riscv64"),
    (258, "loongarch64"),
];

pub(crate) const INCOMPLETE: &str =
    "it is cut short or damaged, perhaps still being written: copy it again";

/// The number of `size` bytes at `offset`, in the file's byte order.
fn field(file: &[u8], offset: usize, size: usize) -> Result<u64, String> {
    let bytes = file.get(offset..offset + size).ok_or(INCOMPLETE)?.iter();
    let shift_in = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
    Ok(if file[5] == 2 {
        bytes.fold(0, shift_in)
    } else {
        bytes.rfold(0, shift_in)
    })
}

/// Refuses an ELF file for another architecture.
pub fn check_machine(file: &[u8]) -> Result<(), String> {
    let (machine, ours) = (field(file, 18, 2)?, std::env::consts::ARCH);
    match MACHINES.iter().find(|(known, _)| *known == machine) {
        Some((_, theirs)) if *theirs != ours => Err(format!(
            "it is built for {theirs}, and this machine is {ours}: build it for that"
        )),
        _ => Ok(()),
    }
}

/// Checks that `file` is a whole library for this machine, and gives what follows its end.
pub(crate) fn check_library(file: &[u8]) -> Result<&[u8], String> {
    if !b"\x7fELF".starts_with(&file[..file.len().min(4)]) {
        return Err("it is not a shared library: make one with `replug build`".into());
    }
    check_machine(file)?;
    // Linkers write the table of sections last, so a file that has it has everything.
    let (table, sizes) = if file[4] == 2 {
        (field(file, 40, 8)?, 58)
    } else {
        (field(file, 32, 4)?, 46)
    };
    let length = field(file, sizes, 2)? * field(file, sizes + 2, 2)?;
    let from_table = usize::try_from(table)
        .ok()
        .and_then(|table| file.get(table..));
    match from_table.and_then(|rest| rest.split_at_checked(length as usize)) {
        Some((table, after)) if table.iter().any(|byte| *byte != 0) => Ok(after),
        _ => Err(INCOMPLETE.into()),
    }
}
