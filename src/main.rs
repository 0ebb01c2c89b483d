fn main() -> std::process::ExitCode {
    stratusfs::cli::main()
}
