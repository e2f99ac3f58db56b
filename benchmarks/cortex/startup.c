/* Starts a Cortex-M4F under emulation, calls main, and reports the stack that it used. */
#include <stdint.h>

extern uint32_t data_load, data_start, data_end, bss_end, stack_top;
int main(void);

enum { WRITE_TEXT = 0x04, EXIT = 0x18, PASSED = 0x20026, FAILED = 0x20023 };
#define PAINT 0xC5C5C5C5u

static void semihost(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void fault(void)
{
    semihost(EXIT, FAILED);
}

void reset(void)
{
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* Turns the floating-point unit on. */
    __asm__ volatile("dsb; isb");
    uint32_t *top, *from = &data_load;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    volatile uint32_t *word = &data_start;
    for (; word < top; ++word)
        *word = word < &data_end ? *from++ : word < &bss_end ? 0 : PAINT;

    const int status = main();

    for (word = &bss_end; *word == PAINT;)
        ++word;
    char digits[] = "00000000\n";
    for (uint32_t used = 4 * (top - word), place = 8; place--; used /= 10)
        digits[place] += used % 10;
    semihost(WRITE_TEXT, (uintptr_t)digits);
    semihost(EXIT, status ? FAILED : PASSED);
}

__attribute__((section(".vectors"), used)) static const void *const vectors[] = {
    &stack_top, reset, fault, fault,
};
