//! The command line.

mod cli;
mod computed;
mod editors;

use std::process::ExitCode;

use belljar_analysis as analysis;

fn main() -> ExitCode {
    belljar_executor::serve_if_worker();
    let program =
        std::thread::Builder::new().stack_size(analysis::THREAD_STACK_BYTES).spawn(cli::main);
    match program.map(|thread| thread.join()) {
        Ok(Ok(code)) => ExitCode::from(code),
        Ok(Err(panic)) => std::panic::resume_unwind(panic),
        Err(error) => {
            eprintln!(
                "ERROR: cannot start a thread with a stack of {} MiB: {error}",
                analysis::THREAD_STACK_BYTES >> 20
            );
            ExitCode::from(cli::Exit::Environment as u8)
        }
    }
}
