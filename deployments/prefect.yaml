# Deployments for a Prefect work pool. From the folder that holds your config:
#
#   prefect work-pool create reliability --type process
#   prefect deploy --all
#   prefect worker start --pool reliability
#
# The worker needs prefect-reliability installed, and the project's folder at the path given below.
name: "my-project"

# The flow is in an installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "."

deployments:
  - name: "my-project-nightly"
    entrypoint: prefect_reliability.flows.refresh
    parameters: &parameters
      config: "{{ $PWD }}/reliability.toml"
    work_pool: &pool
      name: reliability
    schedules:
      - cron: "0 2 * * *"
        timezone: "UTC"

  - name: "my-project-triggered"
    entrypoint: prefect_reliability.flows.refresh
    parameters: *parameters
    work_pool: *pool
    concurrency_limit: 1
    triggers:
      # Events within the window make one run. It starts after the window has closed, so it sees all their files.
      - name: "my-project-data-arrived"
        type: event
        expect: [prefect-reliability.data.arrived]
        match:
          prefect.resource.id: "prefect-reliability.my-project"
        within: 5
        schedule_after: 6
