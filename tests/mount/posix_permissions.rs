//! Permissions, setuid rules and ACLs. One script runs on ext4 and on the pool, and must print the same.

use std::path::Path;

use crate::common::{Drive, have, shell};
use crate::posix_data::mounted;

/// `as USER GROUP COMMAND` prints how the command went.
const ACTIONS: &str = r#"
as() { echo "$*: $(setpriv --reuid "$1" --regid "$2" --clear-groups sh -c "$3" 2>&1; echo "exit $?")"; }
umask 022

echo secret > private; chmod 640 private; chown 11:21 private
as 11 99 'cat private'; as 12 21 'cat private'; as 12 21 'echo >> private'; as 12 22 'cat private'
as 12 21 'chmod 666 private'; as 11 21 'chown 12 private'; as 12 22 'touch new'

mkdir -m 1777 sticky
as 11 21 'touch sticky/mine'; as 12 21 'rm -f sticky/mine'; as 12 21 'mv sticky/mine sticky/yours'

mkdir -m 2777 project; chgrp 25 project
as 11 21 'mkdir project/folder; touch project/file; chmod g+s project/file'

cp "$(command -v id)" program; chown 13 program; chmod 4755 program
as 11 21 './program -u'
mknod -m 666 zero c 1 5
as 11 21 'head -c 3 zero | od'

for mode in 6777 6767; do
  for who in '0 0' '11 21' '11 25'; do
    number=0
    for change in 'echo x >>' 'truncate -s 1' ': >' 'fallocate -l 9000' 'chgrp 21' 'setfacl -m u:12:r' \
        'dd if=program bs=4k count=1 status=none conv=notrunc oflag=direct of=$file; :' \
        'fallocate -p -l 2' 'touch' 'chown :'; do
      export file="bits-$mode-${who// /-}-$((number += 1))"
      echo text > "$file"; chown 11:25 "$file"; chmod $mode "$file"
      as $who "$change $file"
    done
  done
done

mkdir acl; setfacl -m u:11:rwx,d:u:11:rwx,d:g:22:rx,d:o::- acl
as 11 21 'umask 077; mkdir acl/folder; echo text > acl/folder/file; mkfifo acl/fifo; ln -s fifo acl/link'
as 12 22 'cat acl/folder/file'; as 12 23 'cat acl/folder/file'; as 12 22 'touch acl/folder/new'
cp -p acl/folder/file acl/masked; chmod g= acl/masked
as 12 22 'cat acl/masked'
touch acl/stripped; setfacl -b acl/stripped; mkdir acl/plain; setfacl -k acl/plain; touch acl/plain/file

touch marked; setfattr -n trusted.a -v 1 marked; setfattr -n user.b -v 2 marked
as 11 21 'getfattr -m - marked'; as 11 21 'setfattr -n user.b -v 3 marked'
for file in capable written; do
  touch $file; setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= $file
done
echo x >> written
"#;

const SURVEY: &str = r#"
find . -mindepth 1 -name lost+found -prune -o -print | sort | while read -r path; do
  stat -c '%n %A %u %g %h %t %T' "$path"; getfattr -h -d -e hex -m - "$path" | sort
done"#;

fn output(folder: &Path, script: &str) -> String {
    shell(&format!("cd \"$1\"; export LC_ALL=C\n{script}"), &[&folder]).ok().stdout
}

#[track_caller]
fn assert_same(on_pool: &str, on_ext4: &str) {
    let differences: Vec<_> =
        on_pool.lines().zip(on_ext4.lines()).filter(|(one, other)| one != other).collect();
    assert!(on_pool == on_ext4, "the pool, then ext4: {differences:#?}");
}

#[test]
fn other_users_are_served_as_on_ext4() {
    let needs = ["root", "loop", "setpriv", "setfacl", "setfattr"];
    let Some(pool) = have(&needs).then(mounted).flatten() else { return };
    let ext4 = Drive::new(&pool.root().join("ext4"), 16);
    let expected = output(&ext4.mountpoint, ACTIONS);
    assert!(expected.contains("Permission denied") && expected.contains("./program -u: 13"), "{expected}");
    assert_same(&output(&pool.mountpoint, ACTIONS), &expected);

    let expected = output(&ext4.mountpoint, SURVEY);
    assert_same(&output(&pool.mountpoint, SURVEY), &expected);
    pool.remount();
    assert_same(&output(&pool.mountpoint, SURVEY), &expected);
}
