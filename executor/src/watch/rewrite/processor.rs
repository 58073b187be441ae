//! Makes the processor pose as an older model.
//!
//! A program asks with the instruction `cpuid`, which is no system call. Most x86 processors can be
//! told to fault on it, and the tracer then answers. Only a thread can ask for that on its own
//! behalf, and `execve` undoes it. So the first held call of each program is replaced by that
//! request, and then repeated. By then glibc has chosen its routines, with hundreds of `cpuid`.

#[cfg(target_arch = "x86_64")]
pub use self::x86::*;

#[cfg(not(target_arch = "x86_64"))]
pub use self::other::*;

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{__cpuid_count, CpuidResult};
    use std::io;

    use rustix::process::Pid;

    use crate::sys::trace;
    use crate::variation::PROCESSOR_NAME;

    const ARCH_SET_CPUID: u64 = 0x1012;
    const CPUID: [u8; 2] = [0x0f, 0xa2];
    /// The instructions `cpuid` and `syscall` both have this length.
    const INSTRUCTION_BYTES: u64 = 2;

    /// These bits of leaf 1 stand for FMA, MOVBE, AVX and F16C.
    const NEWER_THAN_V2: u32 = 1 << 12 | 1 << 22 | 1 << 28 | 1 << 29;
    /// These bits of leaf 0x8000_0001 stand for LZCNT, XOP and FMA4.
    const EXTENDED_NEWER_THAN_V2: u32 = 1 << 5 | 1 << 11 | 1 << 16;
    /// This is the family, model and stepping of a Westmere.
    const SIGNATURE: u32 = 0x0002_06c1;

    /// A call that has made way for the request to fault.
    pub struct PostponedCall(libc::user_regs_struct);

    impl PostponedCall {
        pub fn begin(thread: Pid) -> io::Result<Self> {
            let saved = trace::registers(thread)?;
            let orig_rax = libc::SYS_arch_prctl as u64;
            let request = libc::user_regs_struct { orig_rax, rdi: ARCH_SET_CPUID, rsi: 0, ..saved };
            trace::set_registers(thread, request).map(|()| Self(saved))
        }

        pub fn repeat(self, thread: Pid) -> io::Result<()> {
            let (rip, rax) = (self.0.rip - INSTRUCTION_BYTES, self.0.orig_rax);
            trace::set_registers(thread, libc::user_regs_struct { rip, rax, ..self.0 })
        }
    }

    /// If the thread has faulted on `cpuid`, carries that out for it, and returns `true`.
    pub fn answer_fault(thread: Pid) -> io::Result<bool> {
        let (mut saved, mut instruction) = (trace::registers(thread)?, [0; 2]);
        trace::read_memory(thread, saved.rip, &mut instruction)?;
        if instruction != CPUID {
            return Ok(false);
        }
        let CpuidResult { eax, ebx, ecx, edx } = older_model(saved.rax as u32, saved.rcx as u32);
        [saved.rax, saved.rbx, saved.rcx, saved.rdx] = [eax, ebx, ecx, edx].map(u64::from);
        saved.rip += INSTRUCTION_BYTES;
        trace::set_registers(thread, saved).map(|()| true)
    }

    fn older_model(leaf: u32, subleaf: u32) -> CpuidResult {
        let real = __cpuid_count(leaf, subleaf);
        let is_intel = || __cpuid_count(0, 0).ebx.to_le_bytes() == *b"Genu";
        match leaf {
            1 => CpuidResult {
                eax: if is_intel() { SIGNATURE } else { real.eax },
                ecx: real.ecx & !NEWER_THAN_V2,
                ..real
            },
            // This leaf has AVX2 and all that came after.
            7 => CpuidResult { eax: 0, ebx: 0, ecx: 0, edx: 0 },
            0x8000_0001 => CpuidResult { ecx: real.ecx & !EXTENDED_NEWER_THAN_V2, ..real },
            0x8000_0002..=0x8000_0004 => {
                let mut name = [0; 48];
                name[..PROCESSOR_NAME.len()].copy_from_slice(PROCESSOR_NAME.as_bytes());
                let words = &name.as_chunks().0[4 * (leaf - 0x8000_0002) as usize..];
                let [eax, ebx, ecx, edx] = [0, 1, 2, 3].map(|it| u32::from_le_bytes(words[it]));
                CpuidResult { eax, ebx, ecx, edx }
            }
            _ => real,
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod other {
    use std::io;

    use rustix::process::Pid;

    pub enum PostponedCall {}

    impl PostponedCall {
        pub fn begin(_: Pid) -> io::Result<Self> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub fn repeat(self, _: Pid) -> io::Result<()> {
            match self {}
        }
    }

    pub fn answer_fault(_: Pid) -> io::Result<bool> {
        Ok(false)
    }
}
