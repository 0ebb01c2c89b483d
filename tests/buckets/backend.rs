//! The backend by itself, on both servers.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use stratusfs::config::{self, Config};
use stratusfs::disk::{Backend, NetworkedMachine};

use crate::common::{TestPool, files_below, seeded_bytes};
use crate::relay::{Fault, Relay};
use crate::servers::{Server, addresses, offsite_pool};

const FOLDER: &str = "stratusfs-00000000000000000000000000000001-00000002";

fn load(pool: &TestPool) -> Config {
    config::load(pool.file.to_str().unwrap()).unwrap()
}

/// Each call gives a backend that knows nothing yet, as after a crash.
fn open(pool: &TestPool) -> Arc<dyn Backend> {
    NetworkedMachine::of(&load(pool)).open(&Path::new(&addresses()[0]).join(FOLDER))
}

fn write_in_parts(disk: &dyn Backend, file: &str, bytes: &[u8], part_bytes: usize) {
    disk.create(file).unwrap();
    for (number, part) in bytes.chunks(part_bytes).enumerate() {
        disk.append(file, (number * part_bytes) as u64, part).unwrap();
        disk.sync(file).unwrap();
    }
}

fn check_files_and_listings(server: &Server) {
    let relay = Relay::to(server.address);
    let (pool, bytes) = (offsite_pool("", &relay.endpoint(), ""), seeded_bytes(1, 50_000));
    let disk = open(&pool);
    assert_eq!(disk.check_present().unwrap_err().kind(), ErrorKind::NotFound);
    write_in_parts(&*disk, "shards/one", &bytes, 12_000);
    assert_eq!(relay.count("PUT"), 5);
    assert_eq!(disk.append("shards/one", 1, b"x").unwrap_err().kind(), ErrorKind::InvalidData);

    // This one has listed the parts that are about to be joined.
    let (other, mut found) = (open(&pool), vec![0; 30_000]);
    other.read("shards/one", 7_000, &mut found).unwrap();
    assert!(found == bytes[7_000..37_000]);
    disk.close("shards/one").unwrap();
    assert_eq!((relay.count("PUT"), relay.count("DELETE")), (6, 4));
    other.read("shards/one", 20_000, &mut found).unwrap();
    assert!(found == bytes[20_000..]);
    relay.spoil_all(Fault::IgnoreRange);
    other.read("shards/one", 9, &mut found).unwrap();
    assert!(found == bytes[9..30_009]);
    relay.mend();
    assert_eq!(other.read("shards/one", 20_001, &mut found).unwrap_err().kind(), ErrorKind::UnexpectedEof);

    write_in_parts(&*disk, "label", &bytes, 20_000);
    disk.replace("label", &bytes[..20_000]).unwrap();
    assert!(open(&pool).read_whole("label", 1 << 20).unwrap() == bytes[..20_000]);
    disk.remove("shards/one").unwrap();
    assert_eq!(other.read("shards/one", 0, &mut found).unwrap_err().kind(), ErrorKind::NotFound);

    let names = Vec::from_iter((0..1005).map(|number| format!("{number:04}")));
    let past_relay = offsite_pool("", &server.endpoint(), "");
    thread::scope(|scope| {
        for some in names.chunks(300) {
            let direct = open(&past_relay);
            scope.spawn(move || {
                some.iter().for_each(|name| direct.replace(&format!("shards/{name}"), b"x").unwrap())
            });
        }
    });
    let lists = relay.count("LIST");
    assert_eq!(open(&pool).list("shards").unwrap(), names);
    assert_eq!(relay.count("LIST") - lists, 2);
    assert_eq!(open(&pool).list("").unwrap(), ["label", "shards"]);
}

#[test]
fn files_are_kept_as_objects_on_rclone() {
    Server::rclone().inspect(check_files_and_listings);
}

#[test]
fn files_are_kept_as_objects_on_moto() {
    Server::moto().inspect(check_files_and_listings);
}

#[test]
fn many_small_syncs_leave_few_objects_and_a_crash_leaves_none_for_ever() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    let (pool, bytes) = (offsite_pool("", &relay.endpoint(), ""), seeded_bytes(2, 70 * 4096));
    let disk = open(&pool);
    write_in_parts(&*disk, "journal/one", &bytes, 4096);
    assert_eq!(files_below(&server.objects()).len(), 8);

    relay.spoil(|request| (request.kind == "DELETE").then(|| Fault::error(403, "AccessDenied")));
    disk.close("journal/one").unwrap_err();
    relay.mend();
    let disk = open(&pool);
    assert!(disk.read_whole("journal/one", 1 << 20).unwrap() == bytes);
    disk.sync_folder("").unwrap();
    assert_eq!(files_below(&server.objects()).len(), 1);
}

#[test]
fn a_lost_part_costs_only_its_own_bytes() {
    let Some(server) = Server::rclone() else { return };
    let (pool, bytes) = (offsite_pool("", &server.endpoint(), ""), seeded_bytes(3, 3 * 4096));
    let (disk, mut page) = (open(&pool), [0; 4096]);
    write_in_parts(&*disk, "shards/one", &bytes, 4096);
    server.lose(&files_below(&server.objects())[1]);
    assert_eq!(disk.size("shards/one").unwrap(), 4096);
    assert_eq!(disk.read("shards/one", 4096, &mut page).unwrap_err().kind(), ErrorKind::UnexpectedEof);
    disk.read("shards/one", 8192, &mut page).unwrap();
    assert!(page == bytes[8192..]);
}

#[test]
fn a_full_bucket_takes_no_more_and_never_claims_to() {
    let Some(server) = Server::rclone() else { return };
    let relay = Relay::to(server.address);
    let pool = offsite_pool("", &relay.endpoint(), "size = '1MiB'");
    let disk = open(&pool);
    write_in_parts(&*disk, "shards/one", &[1; 1000 << 10], 1 << 20);
    assert_eq!(open(&pool).capacity().unwrap().free_bytes, 24 << 10);
    assert_eq!(
        disk.append("shards/one", 1000 << 10, &[1; 25 << 10]).unwrap_err().kind(),
        ErrorKind::StorageFull
    );

    relay.spoil(|request| (request.kind == "PUT").then(|| Fault::error(403, "QuotaExceeded")));
    disk.append("shards/one", 1000 << 10, &[1; 4096]).unwrap();
    (0..2).for_each(|_| assert_eq!(disk.sync("shards/one").unwrap_err().kind(), ErrorKind::StorageFull));
    disk.remove("shards/one").unwrap();
    assert_eq!(disk.capacity().unwrap().free_bytes, 1 << 20);
}

#[test]
fn uploads_keep_to_their_rate() {
    let Some(server) = Server::rclone() else { return };
    let (pool, began) = (offsite_pool("", &server.endpoint(), "upload_rate = '500kB/s'"), Instant::now());
    let machine = NetworkedMachine::of(&load(&pool));
    thread::scope(|scope| {
        for address in addresses() {
            let disk = machine.open(&Path::new(&address).join(FOLDER));
            scope.spawn(move || disk.replace("label", &[1; 300_000]).unwrap());
        }
    });
    assert!(began.elapsed() >= Duration::from_secs(1));
}
