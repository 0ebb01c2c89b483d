"""Runs .ci/imports on small crates, each with one kind of fault or with something that resembles one."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CHECK = Path(__file__).resolve().with_name("imports")

# In this crate b.rs uses a.rs, so any use of b.rs in a.rs closes a circle.
SOUND = {
    "lib.rs": "pub mod jobs; pub mod store; pub mod text;",
    "jobs.rs": "pub use crate::text::escape; pub struct Job(crate::store::A);",
    "store/mod.rs": "mod a; mod b; pub use self::{a::A, b::{B, make}};",
    "store/a.rs": "pub struct A;",
    "store/b.rs": "use super::A; pub struct B(A); pub fn make() {}",
    "text.rs": "pub fn escape() {}",
}
CIRCLE = "src/store: a circle among a.rs, b.rs"


def check(changes: dict[str, str], folder: str = "src") -> tuple[int, str]:
    """Adds each text to the end of that file of the sound crate, and runs the check."""
    with tempfile.TemporaryDirectory() as root:
        for name in SOUND | changes:
            file = Path(root, "src", name)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{SOUND.get(name, '')}\n{changes.get(name, '')}\n", encoding="utf-8")
        command = [sys.executable, str(CHECK), folder]
        done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


class Imports(unittest.TestCase):
    def passes(self, changes: dict[str, str], folder: str = "src") -> None:
        with self.subTest(changes):
            self.assertEqual(check(changes, folder), (0, f"Faults in the imports of {folder}: 0\n"))

    def fails(self, changes: dict[str, str], expected: str, folder: str = "src", status: int = 1) -> None:
        with self.subTest(changes):
            actual, output = check(changes, folder)
            self.assertIn(expected, output)
            self.assertEqual(actual, status, output)

    def test_a_sound_crate_passes(self) -> None:
        self.passes({})

    def test_a_circle_is_printed_with_its_lines(self) -> None:
        expected = f"""{CIRCLE}
  a.rs -> b.rs
    src/store/a.rs:5: uses B, of src/store/b.rs
  b.rs -> a.rs
    src/store/b.rs:1: uses A, of src/store/a.rs
"""
        self.fails({"store/a.rs": "/*\n*/\nuse super::{\nB,\n};"}, expected)

    def test_every_way_to_name_a_thing_is_a_use(self) -> None:
        for code in [
            "use crate::{text::escape, store::{b::{B as Other}}};",
            "use super::b::{self}; fn f() { b::make() }",
            "use super::b as other; type T = other::B;",
            "fn f() { use super::B; }",
            "fn f() { self::super::b::make() }",
            "fn f() -> Vec<crate::store::B> { vec![] }",
            "fn f() { let _ = 0..super::B::LIMIT; }",
            "fn f<'a>(x: &'a str) -> impl Sized + use<'a> { ('\"', super::make(), '\"') }",
            "macro_rules! m { () => { $crate::store::make() }; }",
            "use super::b::*; fn f(b: B) {}",
            "use super::*; fn f() { [1].map(make); }",
            "use super::*; enum E { One(B) }",
            "pub use super::B; fn f(b: &mut B) {}",
            "mod inner { use super::super::B; }",
            "#[cfg(test)] mod tests {} use super::B;",
            "#[cfg(not(test))] mod real { use crate::store::B; }",
        ]:
            self.fails({"store/a.rs": code}, CIRCLE)

    def test_what_only_resembles_a_use_is_none(self) -> None:
        for code in [
            "// use super::B;\n/// [`super::B`]\n/* /* nested */ use super::B; */",
            'const S: [&str; 2] = ["\\" super::B", r#"" super::B "#];',
            "#[cfg(test)] mod tests { use crate::{jobs::Job, store::B}; }",
            "#[cfg(test)] mod in_a_file_that_is_not_read;",
            "pub use super::B;",
            "pub(in crate::store) fn f() {}",
            "use super::*; struct B; fn f(b: B) {}",
            "use super::*; enum E { B, #[default] C }",
            "use super::*; fn f(make: u8) -> u8 { make.make() + make }",
            "use super::*; impl A { fn make() { Self::make() } }",
        ]:
            self.passes({"store/a.rs": code})

    def test_a_circle_may_be_long(self) -> None:
        changes = {"store/mod.rs": "mod c;", "store/c.rs": "pub struct C(super::B);"}
        self.passes(changes)
        self.fails(changes | {"store/a.rs": "use super::c::C;"}, f"{CIRCLE}, c.rs")

    def test_the_parts_may_not_reach_back_into_mod_rs(self) -> None:
        joined = {"store/mod.rs": "pub struct Error; pub struct Store(A);"}
        self.passes(joined)
        self.fails(joined | {"store/a.rs": "use super::Error;"}, "a circle among a.rs, mod.rs")

    def test_a_subfolder_is_one_part_and_is_checked_inside_too(self) -> None:
        folder = {
            "store/mod.rs": "mod sub;",
            "store/sub/mod.rs": "mod x; mod y; pub use x::*; pub use y::*;",
            "store/sub/x.rs": "pub struct X(crate::store::A);",
            "store/sub/y.rs": "pub struct Y(super::X);",
        }
        self.passes(folder)
        self.fails(folder | {"store/a.rs": "use super::sub::Y;"}, "src/store: a circle among a.rs, sub")
        inside = folder | {"store/sub/x.rs": "pub struct X(super::Y);"}
        self.fails(inside, "src/store/sub: a circle among x.rs, y.rs")

    def test_a_function_may_share_its_name_with_a_module(self) -> None:
        shared = {"store/mod.rs": "pub use b::a;", "store/b.rs": "pub fn a() {}"}
        self.passes(shared | {"store/a.rs": "type T = super::a::A;"})
        self.fails(shared | {"store/a.rs": "fn f() { super::a() }"}, CIRCLE)

    def test_methods_added_from_another_file_make_a_circle(self) -> None:
        for code in ["impl A {}", "impl<F: Fn() -> u8> super::A<F> where for<'a> F: Sized {}"]:
            self.fails({"store/b.rs": code}, "src/store/b.rs:2: adds methods to A, of src/store/a.rs")
        self.passes({"store/b.rs": "impl From<B> for A {} fn f() -> impl A {}"})

    def test_methods_added_from_a_higher_layer_point_up(self) -> None:
        self.fails({"jobs.rs": "impl crate::store::A {}"}, "src/jobs.rs:2: adds methods to A")

    def test_an_import_may_not_point_up(self) -> None:
        for code in [
            "use crate::jobs::Job;",
            "pub use crate::jobs::Job;",
            "use crate::jobs::*;",
            "use crate::jobs::escape;",
            "fn f(job: super::super::jobs::Job) {}",
        ]:
            self.fails({"store/a.rs": code}, "src/store/a.rs:2: store imports from jobs, which is above it")
        self.fails({"lib.rs": "struct Top;", "text.rs": "use crate::Top;"}, "text imports from lib.rs")

    def test_every_top_level_module_needs_a_layer(self) -> None:
        self.fails({"lib.rs": "mod extra;", "extra.rs": ""}, "src/extra.rs: module extra is in no layer")

    def test_a_folder_restricts_the_output(self) -> None:
        circle = {"store/a.rs": "use super::B;"}
        self.fails(circle, CIRCLE, "src/store")
        self.passes(circle, "src/jobs.rs")
        self.fails({}, "name a folder such as", "src/absent", status=2)

    def test_source_that_cannot_be_followed_does_not_pass(self) -> None:
        self.fails({"store/a.rs": "use super::Absent;"}, "cannot find where super::Absent is defined")
        self.fails({"store/a.rs": "mod absent;"}, "src/store/a.rs:2: `mod absent` has no file", status=2)
        self.fails({"store/a.rs": "fn f() {"}, "src/store/a.rs:2: `{` is never closed", status=2)


if __name__ == "__main__":
    unittest.main()
