//! Extended attributes, ACLs, whiteouts and listings, against the host's file system.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};

use rustix::fs::{CWD, RenameFlags, XattrFlags, fgetxattr, fsetxattr, renameat_with};
use rustix::io::Errno;

use crate::see;
use crate::support::*;

/// Runs a script on the host and on the array, and a second one after the daemon has been killed.
fn same_output(first: &str, second: &str) {
    let place = Place::formatted("64M").shared();
    fs::create_dir(place.path("host")).unwrap();
    for script in [first, second] {
        let daemon = place.serve_with(&["--backend", "model"]);
        let script = format!(
            "cd $0; exec 2>&1; nobody='setpriv --reuid=65534 --regid=65534 --clear-groups'; {script}; true"
        );
        let host = succeed(&mut place.command("sh", &["-c", &script, "host"]));
        assert!(!host.is_empty() && !host.contains("not supported"), "{host}");
        assert_eq!(succeed(&mut place.run(&["sh", "-c", &script, "d"])), host);
        daemon.end_with(rustix::process::Signal::KILL);
    }
    succeed(&mut place.moneta(&["check", "a.img"]));
}

#[test]
fn extended_attributes_are_kept_listed_and_hidden_as_on_the_host() {
    let show = "getfattr -h -d -m - f folder link copy; $nobody getfattr -d -m - f";
    let change = "echo data > f; mkdir folder; ln -s f link
        setfattr -n user.empty f; setfattr -n user.a -v 1 f; setfattr -n user.a -v 0x00ff f
        setfattr -n user.gone -v 2 f; setfattr -x user.gone f; setfattr -x user.gone f
        setfattr -n trusted.t -v 3 f; setfattr -n user.d -v 4 folder; setfattr -h -n trusted.l -v 5 link
        setfattr -h -n user.l -v 6 link; $nobody setfattr -n user.n -v 7 f; cp -a f copy";
    same_output(&format!("{change}; {show}"), show);
}

#[test]
fn acls_follow_modes_are_inherited_and_are_enforced() {
    let show = "getfacl -n f private plain setid shared shared/file shared/sub shared/sub/deep; stat -c '%a %n' * shared/*
        $nobody cat f private shared/file; $nobody sh -c 'echo x >> f'";
    let change = "umask 077; for name in f private plain setid; do echo data > $name; done
        setfacl -m u:65534:rw f; $nobody sh -c 'echo more >> f'; chmod g-w f
        setfacl -m u:65534:r plain; setfacl -b plain; setfacl -m g::rwx,o::r plain
        chown 65534:0 setid; chmod 2750 setid; $nobody setfacl -m u:1:r setid
        mkdir -m 755 shared; setfacl -d -m u:65534:rwx shared
        echo open > shared/file; mkdir shared/sub; touch shared/sub/deep; ln -s file shared/link";
    same_output(&format!("{change}; {show}"), show);
}

#[test]
fn overlayfs_keeps_its_upper_layer_on_the_array() {
    let mount = "unshare -m sh -c 'mount -t overlay none -o lowerdir=../lower,upperdir=upper,workdir=work ../merged && cd ../merged &&";
    let show = "find . | sort; cat moved'";
    let prepare = "mkdir -p upper work ../merged ../lower/folder; echo old > ../lower/file; touch ../lower/gone ../lower/folder/inner";
    let change = "echo new >> file; mv file moved; rm -r gone folder; mkdir folder;";
    same_output(&format!("{prepare}; {mount} {change} {show}"), &format!("{mount} {show}"));
}

#[test]
fn flags_limits_whiteouts_and_capabilities_behave_as_on_the_host() {
    same_as_host_on("model", |dir| {
        let file = create(dir.join("f"));
        for flags in
            [XattrFlags::REPLACE, XattrFlags::CREATE, XattrFlags::CREATE, XattrFlags::REPLACE]
        {
            see!(fsetxattr(&file, "user.a", b"value", flags));
        }
        see!([0, 4, 5].map(|room| fgetxattr(&file, "user.a", &mut vec![0; room][..])));
        see!(["user.", "other.a"].map(|name| fsetxattr(&file, name, b"", XattrFlags::empty())));

        // Revision 2, permitting CAP_NET_RAW.
        let capabilities = [0x0200_0000_u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
        file.write_all_at(b"program", 0).unwrap();
        fsetxattr(&file, "security.capability", &capabilities, XattrFlags::empty()).unwrap();
        file.write_all_at(b"changed", 0).unwrap();
        see!(fgetxattr(&file, "security.capability", &mut [0; 99][..]));

        renameat_with(CWD, dir.join("f"), CWD, dir.join("g"), RenameFlags::WHITEOUT).unwrap();
        let left = fs::metadata(dir.join("f")).unwrap();
        see!((
            left.file_type().is_char_device(),
            left.rdev(),
            left.mode(),
            fs::read(dir.join("g")).unwrap()
        ));
    });
}

#[test]
fn a_value_may_have_8_kib() {
    let place = Place::formatted("4M");
    let daemon = place.serve_with(&["--backend", "model"]);
    let file = create(place.path("d/f"));
    let set = |name: u32, bytes| {
        fsetxattr(&file, format!("user.{name}"), &vec![1; bytes], XattrFlags::empty())
    };
    assert_eq!([set(0, 8193), set(0, 8192)], [Err(Errno::NOSPC), Ok(())]);
    assert_eq!((1..100).find_map(|name| set(name, 8192).err()), Some(Errno::NOSPC));
    drop(file);
    daemon.stop();
    succeed(&mut place.moneta(&["check", "a.img"]));
}

#[test]
fn a_listing_ends_and_has_each_lasting_name_once_whatever_is_added() {
    const FILES: usize = 1500;
    let place = Place::formatted("64M");
    let daemon = place.serve_with(&["--backend", "model", "--media", "instant"]);
    let path = |name: String| place.path("d").join(name);
    (0..FILES).for_each(|index| drop(create(path(index.to_string()))));
    let mut seen = BTreeSet::new();
    for (step, entry) in fs::read_dir(place.path("d")).unwrap().enumerate() {
        assert!(seen.insert(entry.unwrap().file_name()) && step < FILES);
        // The listing has passed some of these, and has yet to reach others.
        create(path("new".into()));
        fs::rename(path("new".into()), path((step * 7 % FILES).to_string())).unwrap();
        create(path(format!("added {step}")));
    }
    assert_eq!((seen.len(), fs::read_dir(place.path("d")).unwrap().count()), (FILES, 2 * FILES));

    let mut listing = rustix::fs::Dir::read_from(fs::File::open(place.path("d")).unwrap()).unwrap();
    let before = listing.by_ref().count();
    create(path("later".into()));
    listing.rewind();
    assert_eq!(listing.count(), before + 1);
    daemon.stop();
}
