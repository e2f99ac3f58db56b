
/*
 * Many series, each from the prior. This text follows that of entry.c. A negative status says only
 * that some series failed: the runtime then runs them one by one, to say which.
 */
typedef struct {
    Batch first; /* The first series. Its extra has room for the records of one. */
    int64_t series, u_stride, rejected;
    double *likelihood;
} Many;

static Batch seriesOf(const Many *many, int64_t s)
{
    Batch b = many->first;
    b.y += s * b.rows * COUNT(_SENSORS);
    b.u += s * many->u_stride;
    b.estimates += s * b.rows * COUNT(_ESTIMATES);
    b.std += s * b.rows * COUNT(_ESTIMATES);
    return b;
}

#if defined(LANES)

static int runLanes(const Many *many, int64_t first)
{
    const int used = many->series - first < LANES ? (int)(many->series - first) : LANES;
    Filter *f = many->first.filter;
    Batch b[LANES];
    for (int lane = 0; lane < LANES; ++lane)
        b[lane] = seriesOf(many, first + (lane < used ? lane : 0));
    OWN(_reset)(f);
    for (int64_t k = 0; k < many->first.rows; ++k) {
        Lanes y[COUNT(_SENSORS)], u[COUNT(_INPUTS) + 1];
        Lanes estimate[COUNT(_ESTIMATES)], std[COUNT(_ESTIMATES)];
        for (int lane = 0; lane < LANES; ++lane) {
            for (int i = 0; i < COUNT(_SENSORS); ++i)
                y[i][lane] = b[lane].y[k * COUNT(_SENSORS) + i];
            for (int i = 0; i < COUNT(_INPUTS); ++i)
                u[i][lane] = b[lane].u[k * COUNT(_INPUTS) + i];
        }
        const int status = OWN(_step)(f, y, u, estimate, std);
        if (status < 0)
            return status;
        for (int lane = 0; lane < used; ++lane) {
            for (int i = 0; i < COUNT(_ESTIMATES); ++i)
                b[lane].estimates[k * COUNT(_ESTIMATES) + i] = estimate[i][lane];
            for (int i = 0; i < COUNT(_ESTIMATES); ++i)
                b[lane].std[k * COUNT(_ESTIMATES) + i] = std[i][lane];
        }
    }
    const Lanes likelihood = OWN(_log_likelihood)(f) - (Lanes){0}; /* It may be one for all. */
    for (int lane = 0; lane < used; ++lane)
        many->likelihood[first + lane] = likelihood[lane];
    return 0;
}

int runtimeMany(Many *many)
{
    int status = 0;
    for (int64_t s = 0; s < many->series && status >= 0; s += LANES)
        status = runLanes(many, s);
    return status;
}

#elif FOLLOWS

int runtimeMany(Many *many)
{
    Filter *f = many->first.filter;
    OWN(_reset)(f);
    int status = runtimeRun(&many->first);
    double shared = OWN(_log_likelihood)(f);
    for (int64_t s = 0; s < many->series && status >= 0; ++s) {
        const Batch b = seriesOf(many, s);
        OWN(_reset)(f);
        for (int64_t k = 0; k < b.rows && status >= 0; ++k)
            status = OWN(_follow)(f, GIVEN, b.estimates + k * COUNT(_ESTIMATES), b.extra + k);
        if (s)
            memcpy(b.std, many->first.std, b.rows * COUNT(_ESTIMATES) * sizeof(Real));
        else
            shared -= OWN(_log_likelihood)(f);
        many->likelihood[s] = shared + OWN(_log_likelihood)(f);
    }
    return status;
}

#elif !RETRACES

int runtimeMany(Many *many)
{
    for (int64_t s = 0; s < many->series; ++s) {
        Batch b = seriesOf(many, s);
        OWN(_reset)(b.filter);
        const int status = runtimeRun(&b);
        if (status < 0)
            return status;
        many->first.gaps += b.gaps;
        many->rejected += runtimeRejected(b.filter);
        many->likelihood[s] = OWN(_log_likelihood)(b.filter);
    }
    return 0;
}

#endif
