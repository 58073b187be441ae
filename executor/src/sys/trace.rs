//! The calls that hold another process in a system call, and that read and write its memory.

use std::ffi::c_void;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::process::Pid;

use super::check;

/// The libc crate has this request only for glibc.
const PTRACE_GET_SYSCALL_INFO: u16 = 0x420e;

/// A traced thread stops with this signal when a system call returns.
pub const SYSCALL_TRAP: i32 = libc::SIGTRAP | 0x80;

/// Whether a tracer can make the kernel repeat an interrupted call. On AArch64, the kernel keeps the
/// call's result to itself while the thread is stopped, and then decides by that.
pub const CAN_REPEAT_CALLS: bool = cfg!(target_arch = "x86_64");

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
    /// Makes the thread stop soon.
    Interrupt,
    /// Stops tracing the thread, and delivers this signal unless it is 0.
    Detach(i32),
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
        PtraceRequest::Interrupt => (libc::PTRACE_INTERRUPT, 0, 0),
        PtraceRequest::Detach(signal) => (libc::PTRACE_DETACH, 0, signal.into()),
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
    let (mut stop, request) = (SyscallStop::default(), PTRACE_GET_SYSCALL_INFO.into());
    // SAFETY: the kernel writes no more than it is told, and any bytes are a valid structure.
    check(unsafe {
        libc::ptrace(request, pid.as_raw_pid(), size_of::<SyscallStop>(), &raw mut stop)
    })?;
    Ok(stop)
}

/// Returns the thread that the stopped one has just created.
pub fn new_thread(pid: Pid) -> io::Result<Pid> {
    let mut message: libc::c_ulong = 0;
    // SAFETY: this request writes one number.
    check(unsafe {
        libc::ptrace(libc::PTRACE_GETEVENTMSG, pid.as_raw_pid(), 0_usize, &raw mut message)
    })?;
    Pid::from_raw(message as i32).ok_or(io::ErrorKind::InvalidData.into())
}

/// Returns the call that a signal has interrupted with `ERESTARTSYS`, if there is one. The thread
/// must be stopped with that signal.
#[cfg(target_arch = "x86_64")]
pub fn interrupted_call(pid: Pid) -> io::Result<Option<libc::seccomp_data>> {
    const ERESTARTSYS: i32 = 512;
    let saved = registers(pid)?;
    // Outside a call, the number is -1.
    let nr = saved.orig_rax as i32;
    if nr < 0 || saved.rax as i32 != -ERESTARTSYS {
        return Ok(None);
    }
    let arch = syscall_stop(pid)?.arch;
    let args = if arch == crate::bpf::ABIS[0].arch {
        [saved.rdi, saved.rsi, saved.rdx, saved.r10, saved.r8, saved.r9]
    } else {
        [saved.rbx, saved.rcx, saved.rdx, saved.rsi, saved.rdi, saved.rbp]
            .map(|register| u64::from(register as u32))
    };
    Ok(Some(libc::seccomp_data { nr, arch, instruction_pointer: saved.rip, args }))
}

/// Makes the kernel repeat the [`interrupted_call`] after the signal's handler.
#[cfg(target_arch = "x86_64")]
pub fn repeat_call(pid: Pid) -> io::Result<()> {
    const ERESTARTNOINTR: i64 = 513;
    ptrace(pid, PtraceRequest::Return(-ERESTARTNOINTR))
}

#[cfg(not(target_arch = "x86_64"))]
pub fn interrupted_call(_: Pid) -> io::Result<Option<libc::seccomp_data>> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_arch = "x86_64"))]
pub fn repeat_call(_: Pid) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn registers(pid: Pid) -> io::Result<libc::user_regs_struct> {
    // SAFETY: the registers are plain data.
    let mut saved = unsafe { std::mem::zeroed() };
    transfer_registers(pid, &mut saved, false)?;
    Ok(saved)
}

pub fn set_registers(pid: Pid, mut saved: libc::user_regs_struct) -> io::Result<()> {
    transfer_registers(pid, &mut saved, true)
}

fn transfer_registers(pid: Pid, saved: &mut libc::user_regs_struct, sets: bool) -> io::Result<()> {
    let request = if sets { libc::PTRACE_SETREGSET } else { libc::PTRACE_GETREGSET };
    let mut area = libc::iovec { iov_len: size_of_val(saved), iov_base: (&raw mut *saved).cast() };
    let set = libc::NT_PRSTATUS as usize;
    // SAFETY: the kernel uses no more of the area than it is told, and any bytes are valid there.
    check(unsafe { libc::ptrace(request, pid.as_raw_pid(), set, &raw mut area) }).map(drop)
}

/// Replaces an argument, other than the first, of the native call in which a thread has stopped.
pub fn set_argument(pid: Pid, index: usize, value: u64) -> io::Result<()> {
    let mut saved = registers(pid)?;
    #[cfg(target_arch = "x86_64")]
    let arguments = [
        &mut saved.rdi,
        &mut saved.rsi,
        &mut saved.rdx,
        &mut saved.r10,
        &mut saved.r8,
        &mut saved.r9,
    ];
    #[cfg(target_arch = "aarch64")]
    let arguments = saved.regs.each_mut();
    *arguments[index] = value;
    set_registers(pid, saved)
}
