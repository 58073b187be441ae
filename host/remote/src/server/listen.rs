//! Where a server listens, and how it lets others know.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use belljar_report::Log;
use futures_util::future::{Either, select};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::tls::identity_error;
use crate::{TlsFiles, runtime};

const LOOPBACK: &str = "127.0.0.1";
const KEEPALIVE: Duration = Duration::from_secs(30);
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub struct ListenSettings {
    /// This is an address or a host name. Without one, only this machine can connect.
    pub interface: Option<String>,
    /// Port 0 takes any port that is free.
    pub port: u16,
    pub tls: TlsFiles,
    pub pid_file: Option<PathBuf>,
    pub info_file: Option<PathBuf>,
}

/// A bound socket. Clients that connect wait until it is served.
pub struct BoundServer {
    settings: ListenSettings,
    socket: TcpListener,
    address: SocketAddr,
    server: Server,
}

impl ListenSettings {
    pub fn bind(self) -> Result<BoundServer> {
        let mut server = Server::builder()
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(32 << 20);
        if let Some(tls) = self.tls.server()? {
            let secured = server.tls_config(tls.timeout(HANDSHAKE_WITHIN));
            server = secured
                .map_err(identity_error)
                .context("cannot use the server's certificate and key")?;
        }
        let (interface, port) = (self.interface(), self.port);
        let socket = TcpListener::bind((interface.trim_matches(['[', ']']), port))
            .with_context(|| format!("cannot listen on {interface}, port {port}"))?;
        socket.set_nonblocking(true)?;
        Ok(BoundServer { address: socket.local_addr()?, settings: self, socket, server })
    }

    fn interface(&self) -> &str {
        self.interface.as_deref().unwrap_or(LOOPBACK)
    }
}

impl BoundServer {
    pub fn port(&self) -> u16 {
        self.address.port()
    }

    /// Serves until SIGINT or SIGTERM. `name` is what the log calls the service.
    pub fn serve(self, name: &str, routes: Routes, log: &dyn Log) -> Result<()> {
        runtime().block_on(async {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            self.announce(name, log)?;
            let Self { socket, mut server, .. } = self;
            let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(socket)?)
                .with_nodelay(Some(true))
                .with_keepalive(Some(KEEPALIVE));
            let serving = pin!(server.add_routes(routes).serve_with_incoming(incoming));
            let (interrupted, terminated) = (pin!(interrupt.recv()), pin!(terminate.recv()));
            match select(serving, select(interrupted, terminated)).await {
                Either::Left((outcome, _)) => outcome.with_context(|| format!("{name} failed")),
                Either::Right(_) => Ok(()),
            }
        })
    }

    /// The info file comes last: scripts wait for it, and then expect all else.
    fn announce(&self, name: &str, log: &dyn Log) -> Result<()> {
        let ListenSettings { pid_file, info_file, tls, .. } = &self.settings;
        let (interface, pid) = (self.settings.interface(), std::process::id());
        if !self.address.ip().is_loopback() && tls.authority.is_none() {
            log.warn(&format!(
                "whoever can reach {} can run commands on this machine; \
                 name a CA certificate to admit only clients that it has signed",
                self.address
            ));
        }
        let info = json!({"interface": interface, "pid": pid, "port": self.port()});
        log.info(&format!("{name} started: {info}"));
        for (path, text) in [(pid_file, pid.to_string()), (info_file, info.to_string())] {
            let Some(path) = path else { continue };
            replace(path, &text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// Replaces a file, so that a reader sees the whole text or none of it.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    if path.symlink_metadata().is_ok_and(|status| !status.is_file()) {
        return std::fs::write(path, text);
    }
    let unfinished = path.with_added_extension(std::process::id().to_string());
    std::fs::create_dir_all(path.with_file_name(""))?;
    std::fs::File::create_new(&unfinished)?.write_all(text.as_bytes())?;
    std::fs::rename(unfinished, path)
}
