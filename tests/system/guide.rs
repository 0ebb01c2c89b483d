//! Follows the guide, with the commands that are on its page, in a container with a real systemd.

use std::fs;

use crate::common::{examples, shell};
use crate::container::Machine;

const DRIVES: [&str; 6] = ["d1", "d2", "d3", "d4", "d5", "d6"];
const EXAMPLE_DRIVE: &str = "drive=/dev/disk/by-id/YOUR-DRIVE folder=/mnt/d1\n";
/// Stands in for a mail system. The container has no network.
const MAIL: &str =
    "#!/bin/sh\nbody=$(cat)\nprintf 'To %s: %s\\n%s\\n' \"$3\" \"$2\" \"$body\" >> /root/mailbox\n";

/// A machine on which no drive has a filesystem or a line in fstab.
fn bare_machine() -> Option<Machine> {
    let mut machine = Machine::new(&DRIVES)?;
    machine.write("etc/fstab", "");
    machine.write("usr/local/bin/mail", MAIL);
    // The container's system is too small to have the program, so it borrows this machine's.
    let lend = r#"for file in $(command -v mkfs.ext4) $(ldd "$(command -v mkfs.ext4)" | grep -o '/[^ ]*') /etc/mke2fs.conf; do
        test -e "$1$file" || test -L "$1$file" || install -D "$file" "$1$file"; done"#;
    shell(lend, &[&machine.path("")]).ok();
    machine.boot();
    machine.run("chmod +x /usr/local/bin/mail; wipefs --all --force /drives/*");
    machine.run("cd /root; mkdir -p target/debian; mv stratusfs.deb target/debian/stratusfs_1.deb");
    Some(machine)
}

#[test]
fn the_guide_leads_from_bare_drives_to_a_pool_that_sends_mail() {
    let Some(mut machine) = bare_machine() else { return };
    let blocks: [String; 10] =
        examples("docs/guide.md", "sh").try_into().expect("each block has its step here");
    let [prepare, install, make, mail, start, pull, return_drive, add, replace, import] = &blocks;
    let prepare = prepare.strip_prefix(EXAMPLE_DRIVE).unwrap();
    let prepare = |drive| machine.run(&format!("drive=/drives/{drive} folder=/mnt/{drive}\n{prepare}"));
    let await_mail = |machine: &Machine, subject: &str| {
        machine.until(&format!("grep '^To you@example.org: {subject}' /root/mailbox"));
    };

    DRIVES[..4].iter().for_each(|drive| _ = prepare(drive));
    machine.run(&format!("cd /root\n{install}"));
    machine.run(make).says("2+2");
    machine.run(mail);
    machine.run(start).says("healthy");
    machine.run("systemctl is-active stratusfs-scrub@tank.timer; sync /srv/tank/first-file");

    machine.run(pull);
    await_mail(&machine, "disk /mnt/d2 is missing");
    await_mail(&machine, "tank is degraded, with margin 1");
    assert!(
        fs::read_to_string(machine.path("root/mailbox")).unwrap().contains("stratusfs replace tank /mnt/d2")
    );
    machine.run(return_drive);
    await_mail(&machine, "tank is healthy");

    DRIVES[4..].iter().for_each(|drive| _ = prepare(drive));
    machine.run(add);
    machine.run("umount --lazy /mnt/d2");
    machine.run(replace);
    machine.run("sed -i /d2/d /etc/fstab");
    machine.power_off();

    machine.boot();
    machine.until("systemctl is-active stratusfs@tank && stratusfs status tank");
    machine.run("stratusfs apply tank").says("already matches");
    machine
        .run("systemctl disable --now stratusfs@tank; rm -r /etc/stratusfs /var/lib/stratusfs /root/mailbox");
    machine.run(import).says("on 5 of its 5 disks");
    machine.run("stratusfs mount tank; cmp /bin/bash /srv/tank/first-file; stratusfs umount tank");
    machine.run(mail);
    machine.run(start).says("healthy");
    machine.run("umount --lazy /mnt/d6");
    await_mail(&machine, "disk /mnt/d6 is missing");
    machine.power_off();
}
