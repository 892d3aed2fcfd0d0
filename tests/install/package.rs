//! The Debian package, installed for real in a throwaway view of this machine.

use replug_tests::*;

/// Runs as root in mount and network namespaces of its own, over layers that vanish with them.
const TRIAL: &str = r#"
set -eu
mount -t tmpfs layers layers
for folder in etc usr var; do
  mkdir layers/$folder layers/$folder.work
  mount -t overlay overlay -o "lowerdir=/$folder,upperdir=$PWD/layers/$folder,workdir=$PWD/layers/$folder.work" /$folder
done
mount -t tmpfs run /run
dpkg --install replug_*.deb
systemd-analyze verify --man=no /lib/systemd/system/replug.s* 2>&1 | grep replug && exit 1
test -s /lib/systemd/system/replug.socket
# Each program that the unit runs is the package's own, or one that every Debian system has.
sed -n 's/^Exec[A-Za-z]*=\([^ ]*\).*/\1/p' /lib/systemd/system/replug.service | grep -vxE '/usr/bin/replug|/bin/sh' && exit 1
test -s /usr/share/man/man1/replug-run.1.gz -a -s /usr/share/bash-completion/completions/replug

# What an operator adds: a toolchain, vendored crates and a plugin. The checkout goes out of sight.
mkdir -p /var/lib/replug/.cargo/bin /usr/local/toolchain
mount --bind "$1" /usr/local/toolchain
ln -s /usr/local/toolchain/bin/cargo /usr/local/toolchain/bin/rustc /var/lib/replug/.cargo/bin/
cp -r vendor /var/lib/replug/vendor
sed 's|^directory = .*|directory = "/var/lib/replug/vendor"|' vendor.toml > /var/lib/replug/.cargo/config.toml
chown -R replug: /var/lib/replug
cp p.rs /etc/replug/plugins/
mount -t tmpfs hidden "$2"

# What systemd does with the unit.
install -d -o replug -g replug /var/cache/replug /run/replug
unit() { sed -n "s/^$1=//p" /lib/systemd/system/replug.service; }
cd /
setpriv --reuid "$(unit User)" --regid "$(unit Group)" --clear-groups --no-new-privs env -i $(unit Environment) timeout 300 $(unit ExecStart) &
daemon=$!
until curl -sf --unix-socket /run/replug/replug.sock localhost/readyz; do kill -0 $daemon; sleep 0.1; done
echo "answer: $(replug call p get || true)"
echo "stranger: $(setpriv --reuid nobody --regid nogroup --clear-groups replug list 2>&1)"
echo "named: $(replug list --addr 127.0.0.1:7584 2>&1)"
kill $daemon
wait $daemon

# With the package's socket passed, a config that names no address still gets the default one.
sed -i '/^listen/d' /etc/replug/replug.toml
rm /etc/replug/plugins/p.rs
ip link set lo up
timeout 300 systemd-socket-activate --listen /run/replug/replug.sock $(unit ExecStart) --data-dir /run/data --cache-dir /run/cache &
daemon=$!
until curl -sf --unix-socket /run/replug/replug.sock localhost/readyz; do kill -0 $daemon; sleep 0.1; done
echo "default: $(curl -s --noproxy '*' 127.0.0.1:7584/healthz)"
kill $daemon
wait $daemon
dpkg --remove replug
test ! -e /run/replug
"#;

#[test]
fn installed_and_run_as_its_own_user_it_builds_from_vendored_crates_with_no_network() {
    let project = Project::new();
    project.shell(&format!(
        "{:?} {:?} .",
        repository().join("deploy/deb/build"),
        project.binary
    ));
    project.replug(&["new", "./seed", "--crate"]).ok();
    project.shell("mkdir layers; cd seed; cargo vendor ../vendor > ../vendor.toml");
    project.write(
        "p.rs",
        plugin(r#"#[command] fn get() -> bool { std::fs::write("/etc/x", "").is_err() }"#),
    );
    project.write("trial", TRIAL);
    let as_root = if rustix::process::geteuid().is_root() {
        ""
    } else {
        "sudo"
    };
    let said = project.shell(&format!(
        "{as_root} unshare --mount --net bash trial \"$(rustc --print sysroot)\" {:?}",
        repository()
    ));
    for part in [
        "answer: true",
        "stranger: error: access to unix:/run/replug/replug.sock is denied: join the group replug ",
        "named: error: no daemon answers at http://127.0.0.1:7584",
        r#"default: {"status":"ok"}"#,
    ] {
        assert_contains(&said, part);
    }
}
