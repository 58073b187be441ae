//! The calls that hold another process in a system call, and that read and write its memory.

use std::ffi::c_void;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::process::Pid;

use super::check;

/// Makes a held thread and its listener wake each other on one processor. This needs Linux 6.6.
pub fn enable_sync_wake_up(listener: &OwnedFd) -> io::Result<()> {
    const SYNC_WAKE_UP: libc::c_ulong = 1;
    let request = libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS;
    // SAFETY: this ioctl takes its flags by value.
    check(unsafe { libc::ioctl(listener.as_raw_fd(), request, SYNC_WAKE_UP) })?;
    Ok(())
}

/// Waits for a system call that the filter has held up.
pub fn next_held_call(listener: &OwnedFd) -> io::Result<libc::seccomp_notif> {
    // SAFETY: the structure is plain data, and the kernel wants it zeroed.
    let mut call: libc::seccomp_notif = unsafe { std::mem::zeroed() };
    // SAFETY: this ioctl writes one `seccomp_notif`.
    check(unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) })?;
    Ok(call)
}

/// Lets the kernel carry out a call that was held up.
pub fn release_call(listener: &OwnedFd, id: u64) -> io::Result<()> {
    let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
    let answer = libc::seccomp_notif_resp { id, val: 0, error: 0, flags };
    // SAFETY: this ioctl reads one `seccomp_notif_resp`.
    check(unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &answer) })?;
    Ok(())
}

/// Reads another process's memory as far as it is mapped. Fails if not even one byte is.
pub fn read_memory(pid: Pid, address: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let ours = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let theirs = libc::iovec { iov_base: address as *mut c_void, ..ours };
    // SAFETY: the kernel writes at most the buffer, and checks the other address itself.
    let length = unsafe { libc::process_vm_readv(pid.as_raw_pid(), &ours, 1, &theirs, 1, 0) };
    Ok(check(length as libc::c_long)? as usize)
}

/// Writes to the memory of `pid`, which must be another process.
pub fn write_memory(pid: Pid, address: u64, bytes: &[u8]) -> io::Result<()> {
    assert_ne!(pid, rustix::process::getpid());
    let ours = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let theirs = libc::iovec { iov_base: address as *mut c_void, ..ours };
    // SAFETY: of our memory, the kernel only reads the bytes.
    let length = unsafe { libc::process_vm_writev(pid.as_raw_pid(), &ours, 1, &theirs, 1, 0) };
    check(length as libc::c_long).map(drop)
}

/// The requests to `ptrace` that involve none of our memory.
#[derive(Clone, Copy)]
pub enum PtraceRequest {
    /// Starts tracing, with these options.
    Seize(i32),
    /// Resumes the thread, and delivers this signal unless it is 0.
    Continue(i32),
    /// Resumes the thread until its system call returns.
    Finish,
    /// Leaves the thread stopped, as it would be if it were not traced.
    Listen,
    /// Replaces the result of the system call that is returning.
    #[cfg(target_arch = "x86_64")]
    Return(i64),
}

pub fn ptrace(pid: Pid, request: PtraceRequest) -> io::Result<()> {
    let (request, address, data): (_, usize, i64) = match request {
        PtraceRequest::Seize(options) => (libc::PTRACE_SEIZE, 0, options.into()),
        PtraceRequest::Continue(signal) => (libc::PTRACE_CONT, 0, signal.into()),
        PtraceRequest::Finish => (libc::PTRACE_SYSCALL, 0, 0),
        PtraceRequest::Listen => (libc::PTRACE_LISTEN, 0, 0),
        #[cfg(target_arch = "x86_64")]
        PtraceRequest::Return(value) => {
            (libc::PTRACE_POKEUSER, std::mem::offset_of!(libc::user_regs_struct, rax), value)
        }
    };
    // SAFETY: these requests take their address and data by value.
    check(unsafe { libc::ptrace(request, pid.as_raw_pid(), address, data) }).map(drop)
}

/// The kernel's `ptrace_syscall_info`.
#[repr(C)]
#[derive(Default)]
pub struct SyscallStop {
    _kind: u32,
    pub arch: u32,
    pub instruction_pointer: u64,
    pub stack_pointer: u64,
    /// The call's number or, once it returns, its result.
    pub value: i64,
    pub arguments: [u64; 6],
}

/// Describes the system call in which a traced thread has stopped.
pub fn syscall_stop(pid: Pid) -> io::Result<SyscallStop> {
    let (mut stop, request) = (SyscallStop::default(), libc::PTRACE_GET_SYSCALL_INFO);
    // SAFETY: the kernel writes no more than it is told, and any bytes are a valid `Stop`.
    check(unsafe {
        libc::ptrace(request, pid.as_raw_pid(), size_of::<SyscallStop>(), &raw mut stop)
    })?;
    Ok(stop)
}
