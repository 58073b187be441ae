//! Sets up the loopback device of this thread's network namespace.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType};

use super::check;

/// With `AI_ADDRCONFIG`, `getaddrinfo` finds nothing in a family unless the machine has an address
/// in it besides 127.0.0.1 or ::1. So the device also gets these.
const SECOND_ADDRESSES: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(127, 0, 0, 2), Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1));

/// The loopback device has this index in every namespace.
const INDEX: i32 = 1;

pub fn enable() -> io::Result<()> {
    let mut up = request_for(b"lo");
    up.ifr_ifru.ifru_flags = (libc::IFF_UP | libc::IFF_LOOPBACK | libc::IFF_RUNNING) as _;
    // SAFETY: this request reads one `ifreq`.
    unsafe { configure(AddressFamily::INET, libc::SIOCSIFFLAGS, &up) }?;

    // The data of a `sockaddr` for IPv4 are two bytes of port, and then the address.
    let mut address = libc::sockaddr { sa_family: libc::AF_INET as _, sa_data: [0; 14] };
    address.sa_data[2..6].copy_from_slice(&SECOND_ADDRESSES.0.octets().map(|byte| byte as _));
    let mut alias = request_for(b"lo:1");
    alias.ifr_ifru.ifru_addr = address;
    // SAFETY: this request reads one `ifreq`.
    unsafe { configure(AddressFamily::INET, libc::SIOCSIFADDR, &alias) }?;

    let request = Ipv6Request { address: SECOND_ADDRESSES.1.octets(), prefix: 128, index: INDEX };
    // SAFETY: for IPv6, this request reads one `in6_ifreq`. It fails on a machine without IPv6,
    // where no program expects an address.
    let _ = unsafe { configure(AddressFamily::INET6, libc::SIOCSIFADDR, &request) };
    Ok(())
}

/// This is the kernel's `in6_ifreq`.
#[repr(C)]
struct Ipv6Request {
    address: [u8; 16],
    prefix: u32,
    index: i32,
}

fn request_for(device: &[u8]) -> libc::ifreq {
    // SAFETY: the request is plain data, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name.iter_mut().zip(device) {
        *place = *byte as _;
    }
    request
}

/// # Safety
///
/// For this family, the request must read one `T` and write nothing.
unsafe fn configure<T>(family: AddressFamily, request: libc::c_ulong, data: &T) -> io::Result<()> {
    let socket = rustix::net::socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    // SAFETY: the caller vouches for the request.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, std::ptr::from_ref(data)) })
        .map(drop)
}
