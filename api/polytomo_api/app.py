"""The application: routes behind the guard, behind the telemetry."""

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

import polytomo
from polytomo_api.dashboard import mount_dashboard
from polytomo_api.guard import Guard
from polytomo_api.problems import answer_with_problems
from polytomo_api.routes import calibrations, datasets, health, jobs, pool, results, tickets, uploads
from polytomo_api.service import Service
from polytomo_api.telemetry import Telemetry


def create_app(service: Service) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        title="Polytomo",
        version=polytomo.__version__,
        summary="Upload a scan, submit a job on it, poll the job, and download its result.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for routes in (health, jobs, results, datasets, uploads, calibrations, tickets, pool):
        app.include_router(routes.router)
    mount_dashboard(app)
    answer_with_problems(app)
    app.add_middleware(Guard, settings=service.pool.settings, pool_id=service.pool.id)
    app.add_middleware(Telemetry, registry=service.registry)
    return app
