//! A real Remote Execution server, on loopback.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::project::{BELLJAR, Project, peers};

#[derive(Clone, Copy)]
pub enum Program {
    Belljar,
    Just,
    BuildBox,
}

pub struct Server {
    pub address: String,
    command: Command,
    child: Child,
    /// Holds the server's store and its log.
    home: Project,
}

impl Server {
    pub fn start(program: Program, arguments: &[&str]) -> Self {
        let (home, address) = (Project::new(&[]), unused_address());
        let (host, port) = address.split_once(':').unwrap();
        let peer = |name| peers().join("bin").join(name);
        let execute = ["execute", "-i", host, "-p", port, "--local-build-root", "store"];
        let mut command = home.command(match program {
            Program::Belljar => BELLJAR.into(),
            Program::Just => peer("just"),
            Program::BuildBox => peer("buildbox-casd"),
        });
        match program {
            Program::Belljar | Program::Just => command.args(execute),
            Program::BuildBox => command
                .args(["--bind", &address, "--reserved", "1M", "--buildbox-run"])
                .args([peer("buildbox-run-hosttools"), home.path("store")]),
        };
        let log = File::create(home.path("log")).unwrap();
        command.args(arguments).process_group(0).stdout(log.try_clone().unwrap()).stderr(log);
        let mut server = Self { address, child: command.spawn().unwrap(), command, home };
        server.await_port();
        server
    }

    /// Kills the server, and starts it again at the same address with an empty store.
    pub fn restart_empty(&mut self) {
        self.kill();
        self.home.shell("chmod -R u+rwx store; mv store \"$(mktemp -d old.XXXXXX)\"");
        self.restart();
    }

    /// Kills the server, and starts it again at the same address.
    pub fn restart(&mut self) {
        self.kill();
        self.child = self.command.spawn().unwrap();
        self.await_port();
    }

    fn await_port(&mut self) {
        let start = Instant::now();
        while TcpStream::connect(&self.address).is_err() {
            let is_coming = self.child.try_wait().unwrap().is_none();
            assert!(is_coming && start.elapsed().as_secs() < 60, "{}", self.home.read("log"));
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn kill(&mut self) {
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            _ = self.child.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The port stays bound, though nothing listens, so that the system gives it to no one else.
pub fn unused_address() -> String {
    let socket =
        net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)
            .unwrap();
    net::bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).unwrap();
    net::sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    let address = SocketAddrV4::try_from(net::getsockname(&socket).unwrap()).unwrap();
    std::mem::forget(socket);
    address.to_string()
}
