/* Feed recorded samples to an exported file on an emulated Arm, as a bare Linux process.
 * Each record on stdin is i_abc, u_abc and setpoint; each on stdout is v_abc. */

static int system_call(int number, int file, void *bytes, int size)
{
    register int r0 __asm__("r0") = file, r2 __asm__("r2") = size, r7 __asm__("r7") = number;
    register void *r1 __asm__("r1") = bytes;
    __asm__ volatile("svc 0" : "+r"(r0) : "r"(r1), "r"(r2), "r"(r7) : "memory");
    return r0;
}

void _start(void)
{
    enum { EXIT = 1, READ = 3, WRITE = 4 };
    diffinv_state state;
    REAL in[9], out[3];
    for (int n = 0; system_call(READ, 0, in, sizeof in) == sizeof in; n++) {
        if (n == 0) diffinv_start(&state, in, in + 3, in + 6);
        diffinv_step(&state, in, in + 3, in + 6, out);
        system_call(WRITE, 1, out, sizeof out);
    }
    system_call(EXIT, 0, 0, 0);
}
