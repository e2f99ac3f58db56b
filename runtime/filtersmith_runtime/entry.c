/*
 * The entry points that the runtime calls through ctypes. Before this text it includes the
 * generated source, and defines OWN and COUNT to put the filter's prefix before a name.
 * Every generated name holds an underscore, so none can clash with these.
 */
#include <stdint.h>

typedef OWN(_real) Real;
typedef OWN(_filter) Filter;

/* What the code was built for, so that the runtime need not take the manifest's word. */
void runtimeLayout(int64_t layout[6])
{
    layout[0] = COUNT(_SENSORS);
    layout[1] = COUNT(_INPUTS);
    layout[2] = COUNT(_ESTIMATES);
    layout[3] = COUNT(_PARAMETERS);
    layout[4] = sizeof(Real);
    layout[5] = sizeof(Filter);
}

int runtimeInit(Filter *f)
{
    return OWN(_init)(f);
}

int runtimeReset(Filter *f)
{
    return OWN(_reset)(f);
}

#if COUNT(_PARAMETERS)
int runtimeConfigure(Filter *f, const Real *parameters)
{
    return OWN(_set_parameters)(f, parameters);
}
#endif

double runtimeLogLikelihood(const Filter *f)
{
    return OWN(_log_likelihood)(f);
}

/* One call's arguments. ctypes passes one pointer much faster than seven. */
typedef struct {
    Filter *filter;
    const Real *y, *u;
    Real *estimates, *std;
    int64_t rows, done, gaps;
} Batch;

/* Returns the status of the first row that fails, or else of the last row. */
int runtimeRun(Batch *batch)
{
    const Batch b = *batch;
    int status = 0;
    int64_t k, gaps = 0;
    for (k = 0; k < b.rows; ++k) {
        status = OWN(_step)(b.filter, b.y + k * COUNT(_SENSORS), b.u + k * COUNT(_INPUTS),
                            b.estimates + k * COUNT(_ESTIMATES), b.std + k * COUNT(_ESTIMATES));
        if (status < 0)
            break;
        gaps += status > 0;
    }
    batch->done = k;
    batch->gaps = gaps;
    return status;
}
