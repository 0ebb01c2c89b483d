//! Three clouds, two of them on other machines over SSHFS. Each machine is a network namespace.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use crate::common::*;

const NEEDS: [&str; 7] = ["root", "fuse", "sshfs", "sshd", "ip", "nsenter", "unshare"];

/// A network namespace, which lasts as long as the process that was started in it.
struct Namespace(Background);

impl Namespace {
    fn new() -> Self {
        let holder = Background::start(Command::new("unshare").args(["--net", "sleep", "1800"]));
        let name = format!("/proc/{}/comm", holder.pid());
        wait_until("the namespace exists", || fs::read(&name).unwrap() == b"sleep\n");
        Self(holder)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.0.pid().to_string(), program]);
        command
    }

    fn ip(&self, arguments: &str) {
        run(self.command("ip").args(arguments.split(' '))).ok();
    }
}

/// A machine that serves the disks of one cloud, over a link of its own.
struct Server {
    _sshd: Background,
    network: Namespace,
    address: String,
    folder: tempfile::TempDir,
}

impl Server {
    fn new(client: &Namespace, number: usize) -> Self {
        let (network, folder, address) = (Namespace::new(), temp_folder(), format!("10.77.{number}.2"));
        client.ip(&format!("link add link{number} type veth peer name eth0 netns {}", network.0.pid()));
        client.ip(&format!("address add 10.77.{number}.1/24 dev link{number}"));
        client.ip(&format!("link set link{number} up"));
        network.ip(&format!("address add {address}/24 dev eth0"));
        network.ip("link set eth0 up");
        let script = r#"
            cd "$1"
            mkdir -p /run/sshd export/{1,2,3,4}
            for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo "$2 $(cat host.pub)" >known_hosts
            printf '%s\n' "ListenAddress $2" "HostKey $1/host" "AuthorizedKeysFile $1/user.pub" "PidFile none" \
                "StrictModes no" "PasswordAuthentication no" "UsePAM yes" "Subsystem sftp internal-sftp" >sshd_config
            command -v sshd"#;
        let program = shell(script, &[&folder.path(), &address]).ok().stdout;
        let mut command = network.command(program.trim());
        let mut sshd =
            Background::start(command.args(["-D", "-e", "-f"]).arg(folder.path().join("sshd_config")));
        wait_until("sshd listens", || sshd.so_far().stderr.contains("listening"));
        Self { _sshd: sshd, network, address, folder }
    }

    /// With the options that the manual gives.
    fn mount(&self, client: &Namespace, at: &Path) -> Background {
        let line =
            examples("docs/operations.md", "text").into_iter().find(|block| block.starts_with("sshfs "));
        let options = line.as_ref().unwrap().split_whitespace().nth(2).unwrap();
        let keys = self.folder.path().display();
        let mut command = client.command("sshfs");
        command.args(["-f", "-F", "/dev/null", "-o", options, "-o"]);
        command.arg(format!("IdentityFile={keys}/user,UserKnownHostsFile={keys}/known_hosts,BatchMode=yes"));
        let mut sshfs =
            Background::start(command.arg(format!("root@{}:{keys}/export", self.address)).arg(at));
        wait_until("the cloud is mounted", || {
            assert!(sshfs.so_far().code.is_none(), "{}", sshfs.so_far());
            is_mountpoint(at)
        });
        sshfs
    }

    /// Bytes over the link, both ways.
    fn traffic(&self) -> u64 {
        let table = fs::read_to_string(format!("/proc/{}/net/dev", self.network.0.pid())).unwrap();
        let fields: Vec<&str> = table.split("eth0:").nth(1).unwrap().split_whitespace().collect();
        fields[0].parse::<u64>().unwrap() + fields[8].parse::<u64>().unwrap()
    }
}

/// A machine with the pool's configuration: cloud `a` is its own, and `b` and `c` are the servers'.
struct Client {
    pool: TestPool,
    _mounts: Vec<Background>,
}

impl Client {
    fn new(network: &Namespace, servers: &[Server; 2]) -> Self {
        let text = Spec::cauchy(&[(2, 2, 1); 3]).set("disk_timeout", "'10s'").toml();
        let pool = TestPool::from_toml(&text.replace("disks/b", "b/").replace("disks/c", "c/"));
        let mounts = servers.iter().zip(["b", "c"]).map(|(server, cloud)| {
            let at = pool.root().join(cloud);
            fs::remove_dir_all(&at).and_then(|()| fs::create_dir(&at)).unwrap();
            server.mount(network, &at)
        });
        Self { _mounts: mounts.collect(), pool }
    }
}

fn network() -> (Namespace, [Server; 2]) {
    let network = Namespace::new();
    let servers = [1, 2].map(|number| Server::new(&network, number));
    (network, servers)
}

#[test]
fn a_disk_is_repaired_inside_its_cloud_and_a_cut_link_is_survived() {
    if !have(&NEEDS) {
        return;
    }
    let (network, servers) = network();
    let client = Client::new(&network, &servers);
    let pool = &client.pool;
    pool.run("init", &[]).ok();
    pool.mount();
    // Enough that the journal's few commits are a small part of it, however long the rebuild takes.
    let first = Tree::write(&pool.path("first"), 1, 20, 64 << 20);
    pool.umount();

    fs::remove_dir_all(&pool.disks[0]).and_then(|()| fs::create_dir(&pool.disks[0])).unwrap();
    pool.mount();
    let traffic = || servers.iter().map(Server::traffic).sum::<u64>();
    let before = traffic();
    let rebuilt =
        pool.run("replace", &["a1", "--yes", "--json"]).ok().json()["bytes_rebuilt"].as_u64().unwrap();
    let crossed = traffic() - before;
    println!("rebuilt {rebuilt} bytes, while {crossed} crossed the links");
    assert!(rebuilt > first.bytes() / 8, "{rebuilt} bytes rebuilt");
    assert!(crossed < rebuilt / 10, "more than the journal crossed the links: {crossed} bytes for {rebuilt}");
    for counter in ["bytes_read", "bytes_written"] {
        assert_eq!(pool.disk_counters(counter)[4..], [0; 8], "{counter}");
    }
    pool.wait_for_health("healthy");

    servers[1].network.ip("link set eth0 down");
    first.evict().verify();
    let second = Tree::write(&pool.path("second"), 2, 20, 4 << 20);
    let status = pool.status();
    assert!(status["health"] == "degraded" && status["writable"] == true, "{status}");
    assert!(status["reads"]["global"].as_u64().unwrap() > 0, "{status}");

    servers[1].network.ip("link set eth0 up");
    pool.wait_for_health("healthy");
    // Only a cloud that has caught up can stand in for another.
    pool.umount();
    (0..4).for_each(|disk| pool.take_away(disk));
    pool.run("mount", &["--read-only"]).ok();
    first.verify();
    second.verify();
    pool.umount();
}

#[test]
fn the_older_daemon_stops_writing_when_another_machine_mounts_the_pool() {
    if !have(&NEEDS) {
        return;
    }
    let (network, servers) = network();
    let (older, newer) = (Client::new(&network, &servers), Client::new(&network, &servers));
    let (older, newer) = (&older.pool, &newer.pool);
    older.run("init", &[]).ok();
    older.mount();
    let first = Tree::write(&older.path("first"), 3, 10, 1 << 20);

    newer.mount();
    let second = Tree::write(&newer.path("second"), 4, 10, 1 << 20);
    let late = fs::File::create(older.path("late")).and_then(|mut file| {
        file.write_all(&seeded_bytes(5, 1 << 20))?;
        file.sync_all()
    });
    assert!(late.is_err(), "both machines committed");
    let status = older.status();
    assert!(status["writable"] == false && status["read_only_reason"].is_string(), "{status}");
    older.run("umount", &[]);
    assert!(!is_mountpoint(&older.mountpoint));

    let third = Tree::write(&newer.path("third"), 6, 10, 1 << 20);
    newer.remount();
    first.verify_at(&newer.path("first"));
    second.verify();
    third.verify();
    assert!(!newer.path("late").exists());
    newer.umount();
}
