//! `rclone serve s3` and `moto_server`, each with one bucket, and pools that use them.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{Background, REPOSITORY, TestPool, have, run, shell, temp_folder, wait_until};

pub const BUCKET: &str = "offsite";
pub const KEY: &str = "AKIAFORTHETESTS";
pub const SECRET: &str = "never/to+be-shown";

/// `.ci/run` installs the servers here, since Debian's rclone is too old for this and serves other tests.
fn program(name: &str) -> String {
    let installed = format!("{REPOSITORY}/target/servers/bin/{name}");
    if Path::new(&installed).exists() || name == "rclone" { installed } else { name.to_owned() }
}

pub fn credentials(secret: &str) -> String {
    format!("[default]\r\naws_access_key_id = {KEY}\r\naws_secret_access_key = {secret}\r\n")
}

pub struct Server {
    pub address: SocketAddr,
    _process: Background,
    pub folder: TempDir,
}

impl Server {
    /// This one checks signatures, and keeps its objects as files.
    pub fn rclone() -> Option<Self> {
        have(&["fuse", &program("rclone")]).then(|| Self::start_rclone(temp_folder(), &[]))
    }

    /// Its certificate is signed by `ca.pem` in its folder, which nobody else trusts.
    pub fn rclone_with_tls() -> Option<Self> {
        have(&["fuse", "openssl", &program("rclone")]).then(|| {
            let folder = temp_folder();
            let script = r#"cd "$1"; new='openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'
                $new -subj /CN=authority -keyout ca.key -out ca.pem
                $new -subj /CN=server -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
                    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"#;
            shell(script, &[&folder.path()]).ok();
            Self::start_rclone(folder, &["--cert", "cert.pem", "--key", "key.pem"])
        })
    }

    fn start_rclone(folder: TempDir, more: &[&str]) -> Self {
        fs::create_dir_all(folder.path().join("root").join(BUCKET)).unwrap();
        let mut command = Command::new(program("rclone"));
        command.args(["serve", "s3", "root", "--config=", "--addr=127.0.0.1:0", "--dir-cache-time=500ms"]);
        Self::start(command.arg(format!("--auth-key={KEY},{SECRET}")).args(more), folder)
    }

    pub fn moto() -> Option<Self> {
        have(&["fuse", "curl", &program("moto_server")]).then(|| {
            let mut command = Command::new(program("moto_server"));
            let server = Self::start(command.args(["-H", "127.0.0.1", "-p", "0"]), temp_folder());
            let bucket = format!("{}/{BUCKET}", server.endpoint());
            run(Command::new("curl").args(["-fsS", "--noproxy", "*", "-X", "PUT", &bucket])).ok();
            server
        })
    }

    /// The server chooses its port, and tells it.
    fn start(command: &mut Command, folder: TempDir) -> Self {
        let (mut process, mut port) = (Background::start(command.current_dir(folder.path())), None);
        wait_until("the server listens", || {
            let ran = process.so_far();
            assert!(ran.code.is_none(), "the server has ended: {ran}");
            let rest = ran.stderr.split_once("://127.0.0.1:").map_or("", |(_, rest)| rest);
            port = rest
                .split_once(|letter: char| !letter.is_ascii_digit())
                .and_then(|(port, _)| port.parse().ok());
            port.is_some()
        });
        Self { address: ([127, 0, 0, 1], port.unwrap()).into(), _process: process, folder }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Loses an object behind the pool's back. rclone sees that only once its own cache has aged.
    pub fn lose(&self, object: &Path) {
        fs::remove_file(object).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(600));
    }

    /// Where rclone keeps the bucket's objects.
    pub fn objects(&self) -> PathBuf {
        self.folder.path().join("root").join(BUCKET)
    }
}

/// Three folders with two nodes of data, and two prefixes with parity. The buckets' cloud comes last, so
/// `more` may go on with its keys.
pub fn offsite_pool(settings: &str, endpoint: &str, more: &str) -> TestPool {
    pool_of(&format!(
        "{settings}\n[code]\nfamily = 'reed-solomon'\ndata = 2\nparity = 3\n\
         [[cloud]]\nname = 'home'\ndisks = ['disks/a', 'disks/b', 'disks/c']\n\
         [[cloud]]\nname = 'far'\ndisks = {:?}\nendpoint = '{endpoint}'\ncredentials_file = 'keys.ini'\n{more}",
        addresses()
    ))
}

pub fn addresses() -> [String; 2] {
    [1, 2].map(|number| format!("s3://{BUCKET}/mon café+thé & co/{number}"))
}

pub fn pool_of(text: &str) -> TestPool {
    let pool =
        TestPool::from_toml(&format!("name = 'tank'\nmountpoint = 'mnt'\nstate_dir = 'state'\n{text}"));
    fs::write(pool.root().join("keys.ini"), credentials(SECRET)).unwrap();
    pool
}

/// A count of the status, added up over the buckets.
pub fn counted(status: &Value, what: &str) -> u64 {
    status["disks"].as_array().unwrap().iter().filter_map(|disk| disk["bucket"][what].as_u64()).sum()
}
