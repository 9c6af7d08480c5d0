//! Under `cargo flyball`, the tokio that this crate depends on is on Flyball already, and says so.
//! This crate then only re-exports it: one Flyball runtime cannot be the driver of another.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(flyball_passthrough)");
    if std::env::var_os("DEP_FLYBALL_WHOLE_TREE_ACTIVE").is_some() {
        println!("cargo::rustc-cfg=flyball_passthrough");
    }
}
